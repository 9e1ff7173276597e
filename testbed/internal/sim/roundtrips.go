package sim

import (
	"cmp"
	"time"
)

const maxRTO = 120 * time.Second

// roundTrips is RFC 6298's estimate. Linux lets the variation fall only once in a round trip.
type roundTrips struct {
	least, smoothed time.Duration
	deviation       time.Duration
	peak, held      time.Duration // the greatest deviation in this round trip, and the one in force
	roundEnds       time.Duration
}

func (r *roundTrips) add(now, sample time.Duration) {
	r.least = min(cmp.Or(r.least, sample), sample)
	if r.smoothed == 0 {
		r.smoothed, r.deviation, r.held = sample, sample/2, sample/2
		return
	}
	step := ((sample - r.smoothed).Abs() - r.deviation) / 4
	if sample < r.smoothed && step > 0 { // a round trip that shortens is no reason to wait longer
		step /= 8
	}
	r.deviation += step
	r.smoothed += (sample - r.smoothed) / 8
	r.peak, r.held = max(r.peak, r.deviation), max(r.held, r.deviation)
	if now >= r.roundEnds {
		r.held -= (r.held - r.peak) / 4
		r.peak, r.roundEnds = 0, now+r.smoothed
	}
}

func (r *roundTrips) timeout(s *stack, backoff int) time.Duration {
	timeout := max(r.smoothed+4*r.deviation, s.minRTO)
	if s.linux {
		timeout = r.smoothed + max(4*r.held, s.minRTO)
	}
	return min(timeout<<min(backoff, 10), maxRTO)
}
