package decision

import (
	"math"
	"time"
)

// The loads for which a ladder has a table, and how many it has for max_p.
var ladderLoads = []float64{0.25, 0.5, 0.625, 0.75, 0.875, 1, 1.125, 1.25, 1.5, 1.75, 2, 3, 4, 8}

const ladderMaxPs = 16

// Ladder does a Tuner's job for thousands of queues that share a curve. The curve is
// tabulated beforehand at several loads, or values of max_p, and each queue uses the
// table that is nearest to its own.
type Ladder struct {
	curve  Curve
	period time.Duration
	rungs  []Decider // the first is the curve as it was compiled
	values []float64 // the load or max_p of each
}

// Rung is one queue's place on a ladder. The zero value is a new queue's.
type Rung struct {
	since   time.Duration // when its period began
	offered uint64        // bytes since then
	maxP    float32       // 0 until it has adapted
	index   uint8
}

// Ladder returns the curve's ladder, or nil if the curve never changes.
func (c *Compiled) Ladder() (*Ladder, error) {
	curve := c.tuner.curve
	if c.tuner.Period() == 0 {
		return nil, nil
	}
	l := &Ladder{curve: curve, period: c.tuner.Period(), rungs: []Decider{c.decider}, values: append([]float64{0}, ladderLoads...)}
	if curve.Adapts { // from 0.01 to 0.5, which are adapt's bounds
		l.values = []float64{curve.MaxP}
		for i := range ladderMaxPs {
			l.values = append(l.values, 0.01*math.Pow(50, float64(i)/(ladderMaxPs-1)))
		}
	}
	for _, value := range l.values[1:] {
		maxP, load := curve.MaxP, value
		if curve.Adapts {
			maxP, load = value, 0
		}
		rung := c.decider
		rung.table, rung.random = new(Table), Random(c.decider.random.next())
		if err := curve.Fill(rung.table, maxP, load); err != nil {
			return nil, err
		}
		l.rungs = append(l.rungs, rung)
	}
	return l, nil
}

// Arrive counts an arrival at a queue whose state is red, and returns the curve for it.
func (l *Ladder) Arrive(r *Rung, red *RED, a FlowArrival) *Decider {
	if a.Now-r.since >= l.period {
		l.climb(r, red, a)
	}
	r.offered += uint64(a.Length)
	return &l.rungs[min(int(r.index), len(l.rungs)-1)] // it may come from another ladder
}

// climb ends a period.
func (l *Ladder) climb(r *Rung, red *RED, a FlowArrival) {
	c := &l.curve
	value := 8 * float64(r.offered) / ((a.Now - r.since).Seconds() * c.Rate)
	if c.Adapts {
		if r.maxP == 0 {
			r.maxP = float32(c.MaxP)
		}
		value = adapt(float64(r.maxP), (l.rungs[0].Average(red, a.Now, a.Packets)-c.MinTh)/(c.MaxTh-c.MinTh))
		r.maxP = float32(value)
	}
	r.since, r.offered, r.index = a.Now, 0, 0
	for i, v := range l.values {
		if math.Abs(v-value) < math.Abs(l.values[r.index]-value) {
			r.index = uint8(i)
		}
	}
}
