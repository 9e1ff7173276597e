package aqm

import "time"

// adaptPeriod is how often Adaptive RED revises max_p.
const adaptPeriod = 500 * time.Millisecond

// tuner is the state of Retune. The packet path does not read it.
type tuner struct {
	formula *formula
	spare   *Table
	last    Sample
	load    float64
}

// Sample is a queue's state at one moment.
type Sample struct {
	Now     time.Duration
	Queue   int    // packets waiting
	Offered uint64 // bytes that have ever arrived, dropped ones included
}

// RetunePeriod returns how often [RED.Retune] should be called, or 0 if the
// curve never changes.
func (r *RED) RetunePeriod() time.Duration {
	switch f := r.tuner.formula; {
	case f.adapts:
		return adaptPeriod
	case f.byLoad:
		return f.params.LoadWindow
	}
	return 0
}

// Retune renews a curve that depends on the load or adapts to the average.
//
// It compiles in the caller's goroutine, and reaches the live state only
// through asOwner, which must run its argument as the owner, with the present
// sample, and then return. So a live queue pays for a pointer swap, and a
// simulation that calls it directly is deterministic. Calls must not overlap.
// After an error the previous curve stays.
func (r *RED) Retune(asOwner func(func(Sample))) error {
	t, p := &r.tuner, &r.tuner.formula.params
	var sample Sample
	var avg float64
	asOwner(func(s Sample) { sample, avg = s, r.Average(s.Now, s.Queue) })
	if sample.Now <= t.last.Now {
		return nil
	}
	load, maxP := t.load, p.MaxP
	if t.formula.byLoad {
		load = 8 * float64(sample.Offered-t.last.Offered) / ((sample.Now - t.last.Now).Seconds() * float64(p.Rate))
	}
	if t.formula.adapts {
		maxP = adapt(maxP, (avg-p.MinTh)/(p.MaxTh-p.MinTh))
	}
	t.last = sample
	if load == t.load && maxP == p.MaxP {
		return nil
	}
	t.load, p.MaxP = load, maxP
	if t.spare == nil {
		t.spare = new(Table)
	}
	if err := t.spare.fill(t.formula, load); err != nil {
		return err
	}
	asOwner(func(Sample) { r.table, t.spare = t.spare, r.table })
	return nil
}

// adapt steers x into 0.4..0.6: additive increase, multiplicative decrease.
func adapt(maxP, x float64) float64 {
	if x > 0.6 {
		maxP += min(0.01, maxP/4)
	} else if x < 0.4 {
		maxP *= 0.9
	}
	return min(max(maxP, 0.01), 0.5)
}
