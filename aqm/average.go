package aqm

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

// of returns f*v to the nearest integer. The product treats v as unsigned,
// which for a negative v is too large by exactly f.
func (f fraction) of(v int64) int64 {
	high, low := bits.Mul64(uint64(v), uint64(f))
	return int64(high + low>>63 - uint64(f)&uint64(v>>63))
}

// step is the average's response to some arrivals, all of them accepted:
//
//	avg' = avg + pull*(queue - avg) + growth
//
// After n arrivals pull is G(n) = 1 - (1-weight)^n. Each accepted packet is one
// more in the queue for the k arrivals after it, and so adds G(k) to growth.
type step struct {
	pull   fraction
	growth int64
}

// recurrence holds what lets the average cross a batch, or an idle time,
// without visiting each packet.
type recurrence struct {
	weight fraction
	after  [2 * MaxBatch]step // by arrivals; twice the size so that a mask bounds the index
	// forgone[i][b] is the growth that does not happen when the packets in byte
	// i of a mask are dropped. The batch's last packet is the mask's top bit.
	forgone [8][256]int64
	// decay[i][d] is what remains of the average after d<<(6i) ns of idling.
	decay [8][64]fraction
}

func (r *recurrence) init(weight, packetRate float64) {
	r.weight = toFraction(weight)
	logKeep := max(math.Log1p(-weight), -1000) // finite, so that 0*logKeep is 0
	var pull, growth [MaxBatch + 1]float64
	for n := 1; n <= MaxBatch; n++ {
		pull[n] = -math.Expm1(float64(n) * logKeep)
		growth[n] = growth[n-1] + pull[n-1]
		r.after[n] = step{toFraction(pull[n]), toFixed(growth[n])}
	}
	for i := range r.forgone {
		for b := 1; b < 256; b++ {
			later := MaxBatch - 1 - (8*i + bits.TrailingZeros(uint(b)))
			r.forgone[i][b] = r.forgone[i][b&(b-1)] + toFixed(pull[later])
		}
	}
	for i := range r.decay {
		for d := range r.decay[i] {
			idle := time.Duration(d) << (6 * i)
			r.decay[i][d] = toFraction(math.Exp(idle.Seconds() * packetRate * logKeep))
		}
	}
}

// decayed returns avg * (1-weight)^m, where m packets fit in the idle time.
func (r *recurrence) decayed(avg int64, idle time.Duration) int64 {
	digits := uint64(min(max(idle, 0), 1<<48-1))
	for i := range r.decay {
		avg = r.decay[i][digits&63].of(avg)
		digits >>= 6
	}
	return avg
}
