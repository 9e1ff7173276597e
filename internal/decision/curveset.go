package decision

import (
	"math"
	"time"
)

// The loads for which a CurveSet has a table, and how many it has for max_p.
var tabulatedLoads = []float64{0.25, 0.5, 0.625, 0.75, 0.875, 1.125, 1.25, 1.5, 1.75, 2, 3, 4, 8}

const tabulatedMaxPs = 16

// CurveSet does a Tuner's job for thousands of circuits that share a curve. The curve is
// tabulated beforehand at several loads, or values of max_p, and each circuit uses the
// table that is nearest to its own.
type CurveSet struct {
	*RED
	tables []*Table  // the first is the curve as it was compiled
	values []float64 // the load or max_p of each
}

// curveChoice is a circuit's place in a CurveSet.
type curveChoice struct {
	since   time.Duration // when its period began
	offered uint64        // bytes since then
	maxP    float32       // 0 until it has adapted
	index   uint8
}

// ForCircuits returns r, or its CurveSet if the curve depends on the load or adapts.
func (r *RED) ForCircuits() (Manager, error) {
	if r.tuner.Period() == 0 {
		return r, nil
	}
	curve := r.tuner.curve
	set := &CurveSet{RED: r, tables: []*Table{r.table}, values: append([]float64{r.tuner.load}, tabulatedLoads...)}
	if curve.Adapts { // from 0.01 to 0.5, which are adapt's bounds
		set.values = []float64{curve.MaxP}
		for i := range tabulatedMaxPs {
			set.values = append(set.values, 0.01*math.Pow(50, float64(i)/(tabulatedMaxPs-1)))
		}
	}
	for _, value := range set.values[1:] {
		maxP, load, table := curve.MaxP, value, new(Table)
		if curve.Adapts {
			maxP, load = value, 1
		}
		if err := curve.Fill(table, maxP, load); err != nil {
			return nil, err
		}
		set.tables = append(set.tables, table)
	}
	return set, nil
}

// Needs implements the method that NeedsOf asks.
func (*CurveSet) Needs() Needs { return Arrivals | LightLoad | LinkState }

// Arrive implements Manager.
func (set *CurveSet) Arrive(state *State, q *Queue) Verdict {
	s, choice := as[REDState](state), as[curveChoice](q.Link)
	if q.Now-choice.since >= set.tuner.Period() {
		set.choose(choice, s, q)
	}
	choice.offered += uint64(q.Length)
	return set.arrive(set.tables[min(int(choice.index), len(set.tables)-1)], s, q) // the choice may be from another set
}

// choose ends a period.
func (set *CurveSet) choose(choice *curveChoice, s *REDState, q *Queue) {
	c := &set.tuner.curve
	value := 8 * float64(choice.offered) / ((q.Now - choice.since).Seconds() * c.Rate)
	if c.Adapts {
		if choice.maxP == 0 {
			choice.maxP = float32(c.MaxP)
		}
		value = adapt(float64(choice.maxP), (toPackets(s.avg)-c.MinTh)/(c.MaxTh-c.MinTh))
		choice.maxP = float32(value)
	}
	choice.since, choice.offered, choice.index = q.Now, 0, 0
	for i, v := range set.values {
		if math.Abs(v-value) < math.Abs(set.values[choice.index]-value) {
			choice.index = uint8(i)
		}
	}
}
