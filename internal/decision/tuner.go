package decision

import "time"

// adaptPeriod is how often Adaptive RED revises max_p.
const adaptPeriod = 500 * time.Millisecond

// Curve is a drop curve before it is tabulated.
type Curve struct {
	Fill               func(t *Table, maxP, load float64) error
	MinTh, MaxTh, MaxP float64
	Rate               float64       // bits a second
	LoadWindow         time.Duration // 0 unless the curve reads the load
	Adapts             bool          // max_p follows the average
}

// Sample is a queue's state at one moment.
type Sample struct {
	Now     time.Duration
	Average float64
	Offered uint64 // bytes that have ever arrived, dropped ones included
}

// Tuner renews a port's curve, if that depends on the load or adapts. It works off the
// packet path, which never reads it.
type Tuner struct {
	red        *RED
	curve      Curve
	load, maxP float64
	last       Sample
	spare      *Table // no queue reads it
}

// Period returns how often Retune should be called, or 0 if the curve never changes.
func (t *Tuner) Period() time.Duration {
	if t.curve.Adapts {
		return adaptPeriod
	}
	return t.curve.LoadWindow
}

// Due returns when Retune should next be called.
func (t *Tuner) Due() time.Duration { return t.last.Now + t.Period() }

// StartAt starts the present period at a time.
func (t *Tuner) StartAt(now time.Duration) { t.last.Now = now }

// Retune compiles a new table in the caller's goroutine. It reaches the live
// state only through asOwner, which must run its argument as the curve's owner, with the
// present sample. Calls must not overlap. After an error the previous table stays.
func (t *Tuner) Retune(asOwner func(func(Sample))) error {
	var sample Sample
	asOwner(func(s Sample) { sample = s })
	if !t.Observe(sample) {
		return nil
	}
	return t.Compile(asOwner)
}

// Observe is the quick half of Retune: it ends a period, and reports whether the
// curve has changed.
func (t *Tuner) Observe(sample Sample) (changed bool) {
	if sample.Now <= t.last.Now {
		return false
	}
	c, load, maxP := &t.curve, t.load, t.maxP
	if c.LoadWindow > 0 {
		t.load = 8 * float64(sample.Offered-t.last.Offered) / ((sample.Now - t.last.Now).Seconds() * c.Rate)
	}
	if c.Adapts {
		t.maxP = adapt(maxP, (sample.Average-c.MinTh)/(c.MaxTh-c.MinTh))
	}
	t.last = sample
	return load != t.load || maxP != t.maxP
}

// Compile is the slow half of Retune: it gives the curve the table for what was last observed.
func (t *Tuner) Compile(asOwner func(func(Sample))) error {
	if t.spare == nil {
		t.spare = new(Table)
	}
	if err := t.curve.Fill(t.spare, t.maxP, t.load); err != nil {
		return err
	}
	asOwner(func(Sample) { t.red.table, t.spare = t.spare, t.red.table })
	return nil
}

// Inherit takes over what old has learned, and its place in the period, and
// recompiles the table to suit. No queue may be using it yet. It reports false if
// old tunes another kind of curve, or a new max_p was asked for.
func (t *Tuner) Inherit(old *Tuner) (bool, error) {
	c, was := &t.curve, &old.curve
	switch {
	case c.Adapts && was.Adapts && c.MaxP == was.MaxP:
		t.maxP = old.maxP
	case c.LoadWindow > 0 && was.LoadWindow > 0:
		t.load = old.load * was.Rate / c.Rate
	default:
		return false, nil
	}
	t.last = old.last
	return true, c.Fill(t.red.table, t.maxP, t.load)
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
