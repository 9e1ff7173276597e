package work

import (
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// This runs in virtual time, so a noisy host changes nothing.
func TestAuditTellsASchedulerFromOneQueue(t *testing.T) {
	const hosts, packets = 1000, 400_000
	audit := func(c Congested) Audit {
		s, err := c.Start([]int{spec.AnyCPU})
		if err != nil {
			t.Fatal(err)
		}
		a, err := s.Audit(packets)
		totals, _ := s.Totals()
		if err := s.Close(); err != nil {
			t.Error(err)
		}
		if dropped := (totals.ByAQM + totals.Overflow) / totals.Received; err != nil || a.Reordered > 0 || totals.ByAQM == 0 || dropped < 0.19 {
			t.Errorf("%s: %+v, %+v, %v; want flows in order, and a fifth dropped", c.Name, a, totals, err)
		}
		return a
	}
	circuits := CircuitQueues(hosts)[0]
	circuits.Shaped = 10 * aqm.Gbit
	if a := audit(circuits); a.WorstError > 0.05 {
		t.Errorf("a circuit is %.0f%% off its plan", 100*a.WorstError)
	}
	if a := audit(FlowQueues(hosts).OneQueue()); a.WorstError < 0.5 {
		t.Errorf("in one queue, hosts that send twice as much get only %.0f%% more", 100*a.WorstError)
	}
}
