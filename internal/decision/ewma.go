package decision

import (
	"math"
	"math/bits"
	"time"
)

// fraction is a number from 0 to just under 1, in units of 2^-64.
type fraction uint64

func toFraction(f float64) fraction {
	if f >= 1 {
		return math.MaxUint64
	}
	return fraction(math.Ldexp(f, 64))
}

// of returns f*v, rounded down. v must not be negative.
func (f fraction) of(v int64) int64 {
	high, _ := bits.Mul64(uint64(v), uint64(f))
	return int64(high)
}

// towards returns avg + f*(queue - avg). With two products neither is negative,
// only one waits for avg, and their roundings cancel.
func (f fraction) towards(avg, queue int64) int64 { return avg + f.of(queue) - f.of(avg) }

// decay moves RED's average across an idle time. Entry [i][d] is what remains of the
// average after d<<(8i) ns.
type decay [6][256]fraction

func newDecay(weight, packetRate float64) *decay {
	d := new(decay)
	logKeep := max(math.Log1p(-weight), -1000) // finite, so that 0*logKeep is 0
	for i := range d {
		for digit := range d[i] {
			idle := time.Duration(digit) << (8 * i)
			d[i][digit] = toFraction(math.Exp(idle.Seconds() * packetRate * logKeep))
		}
	}
	return d
}

// of returns avg * (1-weight)^m, where m packets fit in the idle time.
func (d *decay) of(avg int64, idle time.Duration) int64 {
	idle = min(max(idle, 0), 1<<48-1)
	if idle >= 1<<24 {
		avg = d[3][byte(idle>>24)].of(d[4][byte(idle>>32)].of(d[5][byte(idle>>40)].of(avg)))
	}
	return d[0][byte(idle)].of(d[1][byte(idle>>8)].of(d[2][byte(idle>>16)].of(avg)))
}
