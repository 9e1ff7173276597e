package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
)

// threadsOn counts the router's threads that may run on a CPU, by their real-time priority.
func (n *network) threadsOn(cpu int) map[uint32]int {
	threads, err := os.ReadDir(fmt.Sprintf("/proc/%d/task", n.router.Pid))
	must(n.t, err)
	counts := map[uint32]int{}
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		var set unix.CPUSet
		if attr, err := unix.SchedGetAttr(id, 0); err == nil && unix.SchedGetaffinity(id, &set) == nil && set.IsSet(cpu) {
			counts[attr.Priority]++
		}
	}
	return counts
}

func TestPriority(t *testing.T) {
	cpus := host.AllowedCPUs()
	if needXDP(t); len(cpus) < 2 {
		lacking(t, "two CPUs")
	}
	last, all := cpus[len(cpus)-1], strings.ReplaceAll(strings.Trim(fmt.Sprint(cpus), "[]"), " ", ",")
	for flags, want := range map[string]uint32{"": 1, "--priority 7": 7, "--priority none": 0, "--poll busy": 0} {
		n := bridged(t).start(strings.Fields(flags)...).warm()
		if got := n.threadsOn(last); len(got) != 1 || got[want] != 1 || n.status().Workers[0].Priority != int(want) {
			t.Errorf("with %q the worker's CPU has these threads, by priority: %v", flags, got)
		}
		n.stop()
	}
	n := bridged(t)
	out, _ := try(t, n.Hub, "%s run a b --mode bridge --cpus %s --priority 5 --control %s/s", binary, all, t.TempDir())
	contains(t, out, "priority: real-time workers would leave no CPU free")
	if len(cpus) <= 8 && n.start("--cpus", all).status().Workers[0].Priority != 0 {
		t.Error("real-time workers have every CPU")
	}
}

func TestAStallShowsInTheStatus(t *testing.T) {
	t.Parallel()
	n := bridged(t).start("--io", "xdp", "--poll", "busy").warm()
	s := n.startWholeStream(1, 2000, 100)
	must(t, n.router.Signal(syscall.SIGSTOP))
	time.Sleep(200 * time.Millisecond)
	eventually(t, patience, "packets pile up", func() bool { return s.sent.Load()-s.received.Load() >= 128 })
	must(t, n.router.Signal(syscall.SIGCONT))
	s.arrivesWhole(t)
	if state := n.status(); state.Workers[0].LongestGapSeconds < 0.15 || state.Ports[0].RxRingPeak < 50 {
		t.Errorf("a stall of 200 ms shows as:\n%s", state.Table())
	}
}
