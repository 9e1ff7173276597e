package aqm

import (
	"math"
	"math/rand/v2"
	"testing"
)

// cliffs is curves with an edge or a step wherever one can be.
var cliffs = []Params{
	{Algorithm: "red", MinTh: 30, MaxTh: 90, Weight: maxProjectedWeight},
	{Algorithm: "red-e", MinTh: 30, MaxTh: 90, Weight: 0.002},
	{Algorithm: "ref-red", MinTh: 0.5, MaxTh: 3, Weight: 0.002},
	{Algorithm: "red", MinTh: 1000, MaxTh: 1e6, Weight: 1e-8},
	{Algorithm: "red", MinTh: 1000, MaxTh: 1e6, Weight: maxProjectedWeight},
	{Algorithm: Custom, Curve: "x < 0.5 ? 1 : 0", MinTh: 5, MaxTh: 15, Weight: maxProjectedWeight},
}

// nearEdge puts r's average near an end of its curve, and returns a batch for it.
func nearEdge(r *RED, p Params, random *rand.Rand) Batch {
	avg := max([...]float64{p.MinTh, p.MaxTh}[random.IntN(2)]+3*random.NormFloat64(), 0)
	r.avg = toFixed(avg)
	queue := int(avg + random.NormFloat64()*math.Exp2(21*math.Pow(random.Float64(), 3)))
	return Batch{Packets: minProjected + random.IntN(MaxBatch-minProjected+1), Queue: min(max(queue, 1), maxLimit-MaxBatch), ECT: Mask(random.Uint64())}
}

func TestVectorKernelsMatchGoBitForBit(t *testing.T) {
	if widest == plainGo {
		t.Skip("this processor has no vector kernel")
	}
	random := rand.New(rand.NewPCG(5, 6))
	for _, p := range cliffs {
		p.Rate, p.Limit = Gbit, maxLimit
		r, _ := pair(t, p)
		for i := range 30000 {
			b, vector, judge := nearEdge(r, p, random), *r.forecast, judgeAVX2
			if widest == avx512 && i&2 != 0 {
				judge = judgeAVX512
			}
			if i&4 != 0 {
				b.ECT = 0
			}
			used, distance, wait := 1+random.IntN(quads), (int64(b.Queue)<<avgShift-r.avg)>>pullShift, -int64(i&1)
			last := origin - uint64(int64(math.Exp2(40*math.Pow(random.Float64(), 4)))-2)<<gapShift
			resets, forced, next := judge(&vector, r.table, used, r.avg, distance, last, b.ECT, wait)
			wantResets, wantForced, wantNext := judgeGo(r.forecast, r.table, used, r.avg, distance, last, b.ECT, wait)
			if resets != wantResets || forced != wantForced || next != wantNext || vector != *r.forecast {
				t.Fatalf("%s, batch %d: %x %x %x, want %x %x %x", p.Algorithm, i, resets, forced, next, wantResets, wantForced, wantNext)
			}
			r.Decide(b) // for the bends that the next batch starts from
		}
	}
}

// A projected packet is judged by an average within half a packet of its own, or
// of that of a packet up to three places away.
func TestProjectionKeepsToTheCurvesEnds(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	for _, p := range cliffs {
		p.Rate, p.Limit, p.ECN = Gbit, maxLimit, true
		r, _ := pair(t, p)
		var forced, spared int
		for range 30000 {
			b := nearEdge(r, p, random)
			avg := toPackets(r.avg)
			v := r.Decide(b)
			for i := range b.Packets {
				step := p.Weight * (float64(b.Queue) - avg)
				avg += step
				slack := 0.5 + 1.6*math.Abs(step)
				hit := (v.Dropped() | v.Marked).Has(i)
				if hit && avg < p.MinTh-slack || v.Forced.Has(i) != (avg >= p.MaxTh) && math.Abs(avg-p.MaxTh) > slack {
					t.Fatalf("%+v: packet %d of %+v found %.3f, and the verdicts are %+v", p, i, b, avg, v)
				}
				if !v.Dropped().Has(i) {
					b.Queue++
					spared++
				}
			}
			forced += v.Forced.Count()
		}
		if forced == 0 || spared == 0 {
			t.Errorf("%s: %d packets were forced and %d spared", p.Algorithm, forced, spared)
		}
	}
}

// Where the average chatters about the upper end, the share of drops that are
// forced is the figure that a late correction upsets most.
func TestForcedShareAgreesWithTwinOnACliff(t *testing.T) {
	for _, name := range []Algorithm{"red", "red-e", "esared"} {
		for _, weight := range []float64{0.002, maxProjectedWeight} {
			for _, spacing := range []Spacing{Uniform, Wait} {
				for _, tr := range []trace{{tracePackets, 23, 2.5, 0}, {tracePackets, 64, 2.5, 0}, {tracePackets, 23, 1.1, 0.1}, {tracePackets, 64, 1.1, 0.1}} {
					fast, slow := pair(t, Params{Algorithm: name, Spacing: spacing, Rate: 12 * Mbit, MinTh: 30, MaxTh: 90, Limit: 250, Weight: weight})
					got, want := tr.through(t, fast), tr.through(t, slow)
					off := got.forced/got.dropped - want.forced/want.dropped
					if math.Abs(off) > 0.06 || !near(got.dropped, want.dropped, 0.02) || !near(got.avg, want.avg, 0.02) {
						t.Errorf("%s, weight %g, %s, %+v: got %+v, the twin %+v", name, weight, spacing, tr, got, want)
					}
					t.Logf("%s, weight %g, %s, %+v: forced share %+.3f", name, weight, spacing, tr, off)
				}
			}
		}
	}
}
