package results

import (
	"math"
	"slices"

	"github.com/weir-router/weir/testbed/internal/scenario"
)

// Tolerance is how far a measure may be from another's.
type Tolerance struct {
	Measure      string
	MoreIsBetter bool
	// The greater of these holds: a share of the other's figure, and an amount in the measure's own units.
	Share, Amount float64
}

// RivalTolerances say how much worse than a rival an algorithm may be in one contest.
var RivalTolerances = []Tolerance{
	{Measure: "tcp_share", MoreIsBetter: true, Share: 0.05},
	{Measure: "delay_mean_ms", Share: 0.25}, {Measure: "tcp_delay_ms", Share: 0.25},
	{Measure: "tcp_loss", Amount: 0.01}, {Measure: "udp_loss", Amount: 0.01}, {Measure: "probe_loss", Amount: 0.01},
}

// ModelTolerances say how far a simulated cell may be from a real one, either way.
var ModelTolerances = []Tolerance{
	{Measure: "goodput_mbit", MoreIsBetter: true, Share: 0.03}, {Measure: "delay_mean_ms", Share: 0.15}, {Measure: "drop_fraction", Share: 0.25},
}

// Pair is two rows that met the same conditions.
type Pair struct{ Own, Other Row }

// Gap returns how much worse a figure is than another, in tolerances. It is negative if that is better.
func (t Tolerance) Gap(own, other float64) float64 {
	gap := (own - other) / max(t.Share*math.Abs(other), t.Amount, 1e-9)
	if t.MoreIsBetter {
		return -gap
	}
	return gap
}

// Gap is the tolerance's Gap between the rows, if both have its measure.
func (p Pair) Gap(t Tolerance) (gap float64, ok bool) {
	own, ok1 := p.Own.Mean[t.Measure]
	other, ok2 := p.Other.Mean[t.Measure]
	return t.Gap(own, other), ok1 && ok2
}

// Pairs is some of those.
type Pairs []Pair

// Sides returns the own rows and the others.
func (pairs Pairs) Sides() (own, others []Row) {
	for _, p := range pairs {
		own, others = append(own, p.Own), append(others, p.Other)
	}
	return own, others
}

func pairUp(own, others []Row, by func(Row) scenario.Key) (pairs Pairs) {
	index := map[scenario.Key]Row{}
	for _, r := range others {
		index[by(r)] = r
	}
	for _, r := range own {
		if other, ok := index[by(r)]; ok {
			pairs = append(pairs, Pair{r, other})
		}
	}
	return pairs
}

// Against pairs an algorithm with a rival, in the contests in which both ran.
func Against(rows []Row, algorithm, rival string) Pairs {
	of := func(name string) []Row {
		return slices.DeleteFunc(slices.Clone(rows), func(r Row) bool { return r.Algorithm != name })
	}
	return pairUp(of(algorithm), of(rival), Row.Conditions)
}

// Beside pairs the rows that two runs have in common.
func Beside(own, others []Row) Pairs {
	return pairUp(own, others, func(r Row) scenario.Key { return r.Key })
}
