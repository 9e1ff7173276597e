package aqm

import (
	"math"
	"math/bits"
)

const (
	// An average is a count of packets with avgShift fraction bits: room for
	// maxLimit above the point, and for steps of minWeight below it.
	avgShift = 40

	// A table has a cell for each 2^n of average, with n chosen so that the
	// curve covers from half of the cells to all of them.
	cells = 4096

	// steepWindow is how many packets before its upper end a steep curve is
	// tabulated for. Before that it is below e^-16, and counts as 0.
	steepWindow = 16

	// A cell holds the gap, 1/p, with gapShift fraction bits.
	gapShift = 16
	never    = 1 << 61  // the gap for p = 0; twice it still fits
	always   = -1 << 32 // the gap past the upper end, with which every packet resets the count
)

func toFixed(packets float64) int64 { return int64(math.Ceil(math.Ldexp(packets, avgShift))) }
func toPackets(avg int64) float64   { return math.Ldexp(float64(avg), -avgShift) }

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
type Table struct {
	minTh, upper int64 // the curve's ends
	base         int64 // the average at which cell 0 starts
	shift        uint  // log2 of a cell's width

	// The gaps lie between never and always, which judge takes for cells.
	before int64
	gaps   [cells]int64
	past   int64
}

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

// fill gives each cell the curve's value at the cell's middle.
func (t *Table) fill(f *formula, load float64) error {
	t.minTh, t.upper = toFixed(f.params.MinTh), toFixed(f.upper)
	t.base, t.before, t.past = t.minTh, never, always
	if f.steep {
		t.base = max(t.base, t.upper-steepWindow<<avgShift)
	}
	t.shift = uint(bits.Len64(uint64(t.upper-t.base-1) / cells))
	for i := range t.gaps {
		start := t.base + int64(i)<<t.shift
		if start >= t.upper {
			break
		}
		avg := toPackets(start + min(1<<t.shift, t.upper-start)/2)
		p := f.at(avg, load)
		if math.IsNaN(p) {
			return paramErrorf("curve", "the result is NaN at avg = %.6g (x = %.4g, load = %g); look for a root or logarithm of a negative number, or 0/0",
				avg, (avg-f.params.MinTh)/(f.params.MaxTh-f.params.MinTh), load)
		}
		t.gaps[i] = int64(min(1<<gapShift/p, never))
	}
	if t.base > t.minTh { // cell 0 stands for all that is before the window
		t.gaps[0] = never
	}
	return nil
}

// gap returns 1/p for an average on the curve, and some cell for any other.
// The masks stand in for a branch and a bounds check.
func (t *Table) gap(avg int64) int64 {
	return t.gaps[positive(avg-t.base)>>(t.shift&63)&(cells-1)]
}

// Span returns the averages at which early drops and forced drops start.
func (t *Table) Span() (minTh, upper float64) { return toPackets(t.minTh), toPackets(t.upper) }

// At returns the probability that the table holds for an average.
func (t *Table) At(avg float64) float64 {
	fixed := toFixed(min(max(avg, 0), maxLimit+1))
	switch {
	case fixed >= t.upper:
		return 1
	case fixed < t.minTh || t.gap(fixed) == never:
		return 0
	}
	return 1 << gapShift / float64(t.gap(fixed))
}
