package decision

import (
	"math"
	"math/bits"
	"unsafe"
)

const (
	// MaxQueue is the longest queue, in packets, that the fixed point can state.
	MaxQueue = 4_000_000

	// An average is a count of packets with avgShift fraction bits: room for
	// MaxQueue above the point, and for steps of the least weight below it.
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
	always   = -1 << 32 // the gap past the upper end, with which every packet is hit
)

func toFixed(packets float64) int64 { return int64(math.Ceil(math.Ldexp(packets, avgShift))) }
func toPackets(avg int64) float64   { return math.Ldexp(float64(avg), -avgShift) }

// Table is a drop curve in the form that the packet path reads.
type Table struct {
	minTh, upper int64 // the curve's ends
	base         int64 // the average at which cell 0 starts
	shift        uint  // log2 of a cell's width

	// gap reads before and past as the cells on either side of gaps.
	before int64 // never
	gaps   [cells]int64
	past   int64 // always
}

// Fill gives each cell the curve's value at the cell's middle. A steep curve does
// all its rising just before upper. Fill stops at the curve's first error.
func (t *Table) Fill(minTh, upper float64, steep bool, curve func(avg float64) (p float64, err error)) error {
	t.minTh, t.upper = toFixed(minTh), toFixed(upper)
	t.base, t.before, t.past = t.minTh, never, always
	if steep {
		t.base = max(t.base, t.upper-steepWindow<<avgShift)
	}
	t.shift = uint(bits.Len64(uint64(t.upper-t.base-1) / cells))
	for i := range t.gaps {
		start := t.base + int64(i)<<t.shift
		if start >= t.upper {
			break
		}
		p, err := curve(toPackets(start + min(1<<t.shift, t.upper-start)/2))
		if err != nil {
			return err
		}
		t.gaps[i] = int64(min(1<<gapShift/p, never))
	}
	return nil
}

// gap returns 1/p for any average. The masks stand in for branches and a bounds check:
//
//	cell = avg < base ? -1 : avg >= upper ? cells : (avg - base) >> shift
func (t *Table) gap(avg int64) int64 {
	from, past := avg-t.base, (t.upper-1-avg)>>63
	cell := (from>>(t.shift&63)|from>>63)&^past | cells&past
	return *(*int64)(unsafe.Add(unsafe.Pointer(&t.gaps), 8*cell))
}

// gapOnCurve is gap for an average from min_th to just below the upper end.
func (t *Table) gapOnCurve(avg int64) int64 {
	from := avg - t.base
	return *(*int64)(unsafe.Add(unsafe.Pointer(&t.gaps), 8*(from>>(t.shift&63)|from>>63)))
}

// counted returns the count after a packet that passed, which below min_th is -1.
func (t *Table) counted(avg, count int64) int64 {
	if avg < t.minTh {
		count = -onePacket
	}
	return count
}

func (t *Table) verdictOfHit(s *REDState) Verdict {
	if s.avg >= t.upper {
		return Forced
	}
	return Signal
}

// Span returns the averages at which early drops and forced drops start.
func (t *Table) Span() (minTh, upper float64) { return toPackets(t.minTh), toPackets(t.upper) }

// At returns the probability that the table holds for an average.
func (t *Table) At(avg float64) float64 {
	fixed := toFixed(min(max(avg, 0), MaxQueue+1))
	switch {
	case fixed >= t.upper:
		return 1
	case t.gap(fixed) == never:
		return 0
	}
	return 1 << gapShift / float64(t.gap(fixed))
}
