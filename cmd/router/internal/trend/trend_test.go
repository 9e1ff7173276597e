package trend

import (
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/weir-router/weir/status"
)

// steady is a router that has sent 100 packets of 1250 bytes a second, each after 10 to 11 ms.
func steady(seconds uint64) status.Router {
	p := status.Port{Name: "a", QueuePackets: 3, TxPackets: 100 * seconds, TxBytes: 125_000 * seconds, RxBytes: 300_000 * seconds, FromKernelBytes: 50_000 * seconds, Marked: seconds}
	p.Drops.Early = 5 * seconds
	p.QueueDelay = status.Delays{Packets: p.TxPackets, SumSeconds: 1.05 * float64(seconds), Buckets: []status.Bucket{{From: 10_000, To: 11_000, Packets: p.TxPackets}}}
	return status.Router{UptimeSeconds: float64(seconds), Ports: []status.Port{p}, Workers: []status.Worker{{BusySeconds: float64(seconds) / 4}}}
}

func TestASampleCoversOnlyItsOwnTime(t *testing.T) {
	h := History{Keep: time.Minute}
	h.Add(steady(100))
	h.Add(steady(102))
	stalled := steady(102)
	stalled.UptimeSeconds++
	h.Add(stalled)
	h.Add(stalled)
	want := []Sample{
		{102, []float64{0.25}, []Port{{Queue: 3, RxMbit: 2, TxMbit: 1, TxPPS: 100, DropPPS: 5, MarkPPS: 1, Delay: &Delay{Mean: 10.5, P99: 10.99}}}},
		{103, []float64{0}, []Port{{Queue: 3}}},
	}
	if diff := cmp.Diff(want, h.Samples, cmpopts.EquateApprox(1e-6, 0)); diff != "" {
		t.Error(diff)
	}
}

func TestHistoryIsBoundedAndEndsWithItsRouter(t *testing.T) {
	h := History{Keep: time.Minute}
	for seconds := range uint64(201) {
		h.Add(steady(seconds))
	}
	if len(h.Samples) != 60 || h.Samples[0].UptimeSeconds != 141 || len(h.Since(198)) != 2 {
		t.Errorf("%d samples from %g s, and %d since 198 s", len(h.Samples), h.Samples[0].UptimeSeconds, len(h.Since(198)))
	}
	h.Add(steady(1))
	h.Add(steady(2))
	if len(h.Samples) != 1 {
		t.Errorf("%d samples after a restart", len(h.Samples))
	}
}
