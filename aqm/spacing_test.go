package aqm

import (
	"fmt"
	"math"
	"testing"
)

// The twin is too slow to see rare drops often, so here the mean distance between
// drops is summed from its chances.
func TestDrawsGiveTheDropRateOfASteadyP(t *testing.T) {
	t.Parallel()
	for _, p := range []float64{1e-5, 1e-3, 0.07, 0.3, 0.45, 0.8} {
		for _, spacing := range []Spacing{Uniform, Wait} {
			fast, slow := pair(t, Params{Algorithm: Custom, Curve: fmt.Sprint(p), Rate: Gbit, MinTh: 1, MaxTh: 1000, Weight: 0.002, Spacing: spacing})
			fast.Resume(0, 500)
			slow.avg, slow.count = 500, 0 // as after a drop
			var want float64
			for left := 1.0; left > 0; left *= 1 - slow.chance() {
				want += left
				slow.count++
			}
			batches, drops := int(min(4000*want, 2e6)), 0
			for range batches {
				drops += fast.Decide(Batch{Packets: MaxBatch, Queue: 500}).Early.Count()
			}
			// The distances vary by less than their mean, so this is over three standard deviations.
			if got := float64(batches*MaxBatch) / float64(drops); !near(got, want, 0.003+2/math.Sqrt(float64(drops))) {
				t.Errorf("p = %g, %s: a drop in %.5g packets, want one in %.5g", p, spacing, got, want)
			}
		}
	}
}
