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

// step is the average's response to some arrivals, all of them accepted:
//
//	avg' = avg + gain*(queue - avg) + growth
//
// After n arrivals gain is G(n) = 1 - (1-weight)^n. Each accepted packet is one
// more in the queue for the k arrivals after it, and so adds G(k) to growth.
type step struct {
	gain   fraction
	growth int64
}

// ewma holds the tables that move RED's exponentially weighted moving average
// across a batch, or an idle time, without visiting each packet.
type ewma struct {
	weight fraction
	after  [2 * MaxBatch]step // by arrivals; twice the size so that a mask bounds the index
	// forgone[i][b] is the growth that does not happen when the packets in byte
	// i of a mask are dropped. The batch's last packet is the mask's top bit.
	forgone [8][256]int64
	// decay[i][d] is what remains of the average after d<<(8i) ns of idling.
	decay [6][256]fraction
}

func newEWMA(weight, packetRate float64) *ewma {
	e := &ewma{weight: toFraction(weight)}
	logKeep := max(math.Log1p(-weight), -1000) // finite, so that 0*logKeep is 0
	var gain, growth [MaxBatch + 1]float64
	for n := 1; n <= MaxBatch; n++ {
		gain[n] = -math.Expm1(float64(n) * logKeep)
		growth[n] = growth[n-1] + gain[n-1]
		e.after[n] = step{toFraction(gain[n]), toFixed(growth[n])}
	}
	for i := range e.forgone {
		for b := 1; b < 256; b++ {
			later := MaxBatch - 1 - (8*i + bits.TrailingZeros(uint(b)))
			e.forgone[i][b] = e.forgone[i][b&(b-1)] + toFixed(gain[later])
		}
	}
	for i := range e.decay {
		for d := range e.decay[i] {
			idle := time.Duration(d) << (8 * i)
			e.decay[i][d] = toFraction(math.Exp(idle.Seconds() * packetRate * logKeep))
		}
	}
	return e
}

// decayed returns avg * (1-weight)^m, where m packets fit in the idle time.
func (e *ewma) decayed(avg int64, idle time.Duration) int64 {
	if idle >= briefIdle {
		avg = e.decayedBy(3, avg, min(idle, 1<<48-1)>>24)
	}
	return e.decayedBy(0, avg, max(idle, 0))
}

// briefIdle is what three digits can state.
const briefIdle = 1 << 24

// decayedBy applies the three tables from i on, to the low digits of a time.
func (e *ewma) decayedBy(i int, avg int64, digits time.Duration) int64 {
	return e.decay[i][byte(digits)].of(e.decay[i+1][byte(digits>>8)].of(e.decay[i+2][byte(digits>>16)].of(avg)))
}
