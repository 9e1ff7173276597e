package wire

import (
	"flag"
	"fmt"
	"os/exec"
	"testing"
	"time"
)

var (
	busyRouter = flag.String("busy", "", "the router binary for TestLossBesideABusyProcess, which needs root and a quiet machine")
	busyPPS    = flag.Float64("busy-pps", 400_000, "the packets a second that it offers")
	busyRuns   = flag.Int("busy-runs", 10, "how many runs that test makes")
)

// A run spans several of the seconds in which Linux may stop a real-time thread.
func TestLossBesideABusyProcess(t *testing.T) {
	if *busyRouter == "" {
		t.Skip("this measures speed; give -busy BINARY")
	}
	for run := range *busyRuns {
		t.Run(fmt.Sprint(run), lossBesideABusyProcess)
	}
}

func lossBesideABusyProcess(t *testing.T) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	rig, err := InNamespaces()
	must(err)
	defer rig.Close()
	router, err := rig.StartWeir(t.Context(), *busyRouter)
	must(err)
	defer func() { must(router.Stop()) }()
	busy, err := rig.Hub.Launch(exec.Command("taskset", "-c", fmt.Sprint(rig.ForwarderCPU), "sh", "-c", "ulimit -t 20; while :; do :; done"))
	must(err)
	defer func() { _ = busy.Stop() }() // it reports the signal

	offer := Offer{Mix: Small, PPS: *busyPPS, For: 4 * time.Second}
	trial, err := rig.Try(t.Context(), offer)
	must(err)
	had := busy.CPUTime()
	s, err := router.Status()
	must(err)
	t.Logf("lost %.3f%% of %d; longest gap %.1f ms; ring peak %d; the busy process ran for %v",
		100*trial.Loss(), trial.Sent, 1000*s.Workers[0].LongestGapSeconds, s.Ports[0].RxRingPeak, had.Round(time.Millisecond))
	if trial.Loss() >= 0.001 || trial.OfferedPPS < 0.99*offer.PPS || s.Workers[0].Priority == 0 || had == 0 {
		t.Errorf("want under 0.1%% lost, at the full rate and real-time priority; %.0f pps were offered:\n%s", trial.OfferedPPS, s.Table())
	}

	// A fast machine has time to sleep at that rate, and under a flood it has none.
	_, err = rig.Flood(t.Context(), 2*time.Second)
	must(err)
	s, err = router.Status()
	must(err)
	gap := 1000 * s.Workers[0].LongestGapSeconds
	if t.Logf("under a flood: longest gap %.1f ms; the busy process ran for %v", gap, (busy.CPUTime() - had).Round(time.Millisecond)); gap > 40 {
		t.Error("that is as long as Linux stops a real-time thread")
	}
}
