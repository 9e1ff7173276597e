package main

import (
	"testing"

	"github.com/weir-router/weir/perf/internal/work"
)

func TestBindingSearchOutlastsAStall(t *testing.T) {
	const capacity, sparse = 4e6, 1e6
	for stalled := range 12 {
		runs := 0
		search := scheduler(func(w work.Circuits) (work.Outcome, error) {
			got := min(w.Plans, capacity)
			if runs == stalled {
				got /= 10
			} else if w.Plans < sparse {
				got *= 0.9
			}
			runs++
			return work.Outcome{PPS: got, Sent: 1}, nil
		}).binding(work.Circuits{})
		got, err := search()
		if err != nil || got < 0.75*capacity/1e6 || got > capacity/1e6 {
			t.Errorf("with a stall in run %d: %g M/s, %v; want 3 to 4", stalled, got, err)
		}
	}
}
