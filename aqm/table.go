package aqm

import (
	"math"

	"github.com/weir-router/weir/internal/decision"
)

// formula is a curve bound to its parameters.
type formula struct {
	params                Params
	curve                 curve
	upper                 float64
	steep, byLoad, adapts bool
}

func formulaOf(p Params) (*formula, error) {
	p, err := p.Resolve()
	if err != nil {
		return nil, err
	}
	entry, err := find(string(p.Algorithm))
	if err != nil {
		return nil, err
	}
	if entry.curve == nil {
		return nil, paramErrorf("aqm", "%s has no drop curve; choose one of the RED family", p.Algorithm)
	}
	f := &formula{p, entry.curve, p.MaxTh, entry.steep, entry.byLoad, entry.adapts}
	if entry.upper != nil {
		f.upper = entry.upper(&p)
	}
	if p.Algorithm == Custom {
		err = f.useCustom()
	}
	return f, err
}

// at returns the probability for an average between min_th and the upper end.
func (f *formula) at(avg, load float64) float64 {
	if f.byLoad && load == 0 {
		return 0
	}
	p := &f.params
	return min(max(f.curve(position{p, avg, (avg - p.MinTh) / (p.MaxTh - p.MinTh), load}), 0), 1)
}

// Table is a drop curve in the form that the packet path reads.
type Table decision.Table

// Compile tabulates the curve of p. load is the offered load over the link's
// capacity, and matters only to curves that depend on it.
func Compile(p Params, load float64) (*Table, error) {
	f, err := formulaOf(p)
	if err != nil {
		return nil, err
	}
	if err := within("load", load, 0, 1e6); err != nil {
		return nil, err
	}
	t := new(Table)
	if err := t.fill(f, load); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *Table) fill(f *formula, load float64) error {
	p := &f.params
	return (*decision.Table)(t).Fill(p.MinTh, f.upper, f.steep, func(avg float64) (float64, error) {
		probability := f.at(avg, load)
		if math.IsNaN(probability) {
			return 0, paramErrorf("curve", "the result is NaN at avg = %.6g (x = %.4g, load = %g); look for a root or logarithm of a negative number, or 0/0",
				avg, (avg-p.MinTh)/(p.MaxTh-p.MinTh), load)
		}
		return probability, nil
	})
}

// Span returns the averages at which early drops and forced drops start.
func (t *Table) Span() (minTh, upper float64) { return (*decision.Table)(t).Span() }

// At returns the probability that the table holds for an average.
func (t *Table) At(avg float64) float64 { return (*decision.Table)(t).At(avg) }
