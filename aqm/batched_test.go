package aqm

import (
	"math"
	"math/rand/v2"
	"testing"
)

// The bounds of the batched decision.
const minBatched, maxBatchedWeight = 8, 1.0 / 256

// cliffs is curves with an edge or a step wherever one can be.
var cliffs = []Params{
	{Algorithm: "red", MinTh: 30, MaxTh: 90, Weight: maxBatchedWeight},
	{Algorithm: "red-e", MinTh: 30, MaxTh: 90, Weight: 0.002},
	{Algorithm: "ref-red", MinTh: 0.5, MaxTh: 3, Weight: 0.002},
	{Algorithm: "red", MinTh: 1000, MaxTh: 1e6, Weight: 1e-8},
	{Algorithm: "red", MinTh: 1000, MaxTh: 1e6, Weight: maxBatchedWeight},
	{Algorithm: Custom, Curve: "x < 0.5 ? 1 : 0", MinTh: 5, MaxTh: 15, Weight: maxBatchedWeight},
}

// nearEdge puts r's average near an end of its curve, and returns a batch for it.
func nearEdge(r *RED, p Params, random *rand.Rand) Batch {
	avg := max([...]float64{p.MinTh, p.MaxTh}[random.IntN(2)]+3*random.NormFloat64(), 0)
	r.Resume(0, avg)
	queue := int(avg + random.NormFloat64()*math.Exp2(21*math.Pow(random.Float64(), 3)))
	return Batch{Packets: minBatched + random.IntN(MaxBatch-minBatched+1), Queue: min(max(queue, 1), maxLimit-MaxBatch), ECT: Mask(random.Uint64())}
}

// In the batched decision a packet is decided by an average within half a packet of its own, or
// of that of a packet up to three places away.
func TestBatchedDecisionKeepsToTheCurvesEnds(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	for _, p := range cliffs {
		p.Rate, p.Limit, p.ECN = Gbit, maxLimit, true
		r, _ := pair(t, p)
		var forced, spared int
		for range 30000 {
			b := nearEdge(r, p, random)
			avg := r.Average(0, 1)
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
		for _, weight := range []float64{0.002, maxBatchedWeight} {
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
