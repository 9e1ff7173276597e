package decision

import (
	"math"
	"math/rand/v2"
	"testing"
)

func newDecider(t *testing.T, minTh, maxTh float64, steep bool, s REDSettings, curve func(x float64) float64) *Decider {
	t.Helper()
	table := new(Table)
	err := table.Fill(minTh, maxTh, steep, func(avg float64) (float64, error) { return curve((avg - minTh) / (maxTh - minTh)), nil })
	if err != nil {
		t.Fatal(err)
	}
	s.PacketRate, s.MeanPacket, s.Limit = 1000, 1000, MaxQueue
	d := NewDecider(NewREDProfile(s, table), 1)
	return &d
}

func straight(x float64) float64 { return 0.1 * x }

func TestVectorLoopsMatchGoBitForBit(t *testing.T) {
	if widest == plainGo {
		t.Skip("this processor runs no vector loop")
	}
	random := rand.New(rand.NewPCG(5, 6))
	// Curves with an edge or a step wherever one can be.
	for _, c := range []struct {
		minTh, maxTh, weight float64
		steep                bool
		curve                func(float64) float64
	}{
		{30, 90, maxBatchedWeight, false, straight},
		{30, 90, 0.002, true, func(x float64) float64 { return math.Exp(60 * (x - 1)) }},
		{0.5, 3, 0.002, false, func(x float64) float64 { return x * x * x }},
		{1000, 1e6, 1e-8, false, straight},
		{1000, 1e6, maxBatchedWeight, false, straight},
		{5, 15, maxBatchedWeight, false, func(x float64) float64 { return math.Floor(1.5 - x) }},
	} {
		d := newDecider(t, c.minTh, c.maxTh, c.steep, REDSettings{Weight: c.weight}, c.curve)
		for i := range 30000 {
			avg := max([...]float64{c.minTh, c.maxTh}[random.IntN(2)]+3*random.NormFloat64(), 0)
			queue := int64(min(max(avg+random.NormFloat64()*math.Exp2(21*math.Pow(random.Float64(), 3)), 1), MaxQueue-MaxBatch))
			slope := d.workspace.dropSlopes[random.IntN(1<<quadSize)]
			for g := range lag {
				d.workspace.quads[g].dropSlope = slope
			}
			vector, loop, ect := *d.workspace, batchLoopAVX2, Mask(random.Uint64())
			if widest == avx512 && i&2 != 0 {
				loop = batchLoopAVX512
			}
			if i&4 != 0 {
				ect = 0
			}
			used, distance, wait := 1+random.IntN(quads), (queue<<avgShift-toFixed(avg))>>gainShift, -int64(i&1)
			last := origin - uint64(int64(math.Exp2(40*math.Pow(random.Float64(), 4)))-2)<<gapShift
			resets, forced, next := loop(&vector, d.table, used, toFixed(avg), distance, last, ect, wait)
			wantResets, wantForced, wantNext := batchLoopGo(d.workspace, d.table, used, toFixed(avg), distance, last, ect, wait)
			if resets != wantResets || forced != wantForced || next != wantNext || vector != *d.workspace {
				t.Fatalf("%+v, batch %d: %x %x %x, want %x %x %x", c, i, resets, forced, next, wantResets, wantForced, wantNext)
			}
		}
	}
}
