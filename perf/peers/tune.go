package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// fastestTestpmd tries testpmd's settings in an empty field, and leaves the fastest there.
func (c *contest) fastestTestpmd(f *field) (_ *side, err error) {
	folder, err := os.MkdirTemp("", "weir-peers")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	preload, err := c.buildPreload(folder)
	if err != nil {
		return nil, err
	}
	for _, device := range []string{"", ",busy_budget=0", ",busy_budget=0,shared_umem=1"} {
		for _, burst := range []int{32, 64, 256} {
			f.add(fmt.Sprintf("testpmd, burst=%d%s", burst, device), c.testpmd(preload, device, burst))
			if errors.Is(f.err, errUnsupported) {
				c.note("%v.", f.err)
				f.err = f.remove(f.sides[len(f.sides)-1])
				break
			}
		}
	}
	if f.err != nil {
		return nil, f.err
	}
	rates, err := c.race(c.share(3), f.sides, c.flooded)
	if err != nil {
		return nil, err
	}
	winner := f.sides[best(rates)]
	for i, s := range slices.Clone(f.sides) {
		fmt.Fprintf(os.Stderr, "  %s: %.2f Mpps\n", s.name, median(rates[i]))
		if s != winner {
			err = errors.Join(err, f.remove(s))
		}
	}
	return winner, err
}

// choosePriority tries testpmd's forwarding thread as an ordinary one and at
// SCHED_FIFO, and leaves it as it was faster.
func (c *contest) choosePriority(s *side, load string, t turn) error {
	policies := []unix.SchedAttr{{Policy: unix.SCHED_NORMAL}, {Policy: unix.SCHED_FIFO, Priority: 1}}
	// The kernel kills a real-time thread that runs this long without a break,
	// as it would if this program were stopped in the middle of a turn.
	most := uint64((10 * trialTime) / time.Microsecond)
	if err := unix.Prlimit(s.thread, unix.RLIMIT_RTTIME, &unix.Rlimit{Cur: most, Max: most}, nil); err != nil {
		return fmt.Errorf("bounding testpmd's real-time run: %w", err)
	}
	var turns []turn
	for _, policy := range policies {
		turns = append(turns, func() (float64, error) {
			if err := unix.SchedSetAttr(s.thread, &policy, 0); err != nil {
				return 0, fmt.Errorf("setting testpmd's priority, without which the comparison would be unfair: %w", err)
			}
			return t()
		})
	}
	rates, err := c.interleave(c.share(3), turns...)
	if err != nil {
		return err
	}
	c.note("Under %s testpmd forwarded %.2f Mpps as an ordinary thread and %.2f at SCHED_FIFO, and ran as %s.",
		load, median(rates[0]), median(rates[1]), []string{"the former", "the latter"}[best(rates)])
	return unix.SchedSetAttr(s.thread, &policies[best(rates)], 0)
}

// threadOn returns the one thread of a process that may run only on cpu.
func threadOn(pid, cpu int) (int, error) {
	threads, err := procfs.AllThreads(pid)
	if err != nil {
		return 0, err
	}
	threads = slices.DeleteFunc(threads, func(thread procfs.Proc) bool {
		var allowed unix.CPUSet
		return unix.SchedGetaffinity(thread.PID, &allowed) != nil || allowed.Count() != 1 || !allowed.IsSet(cpu)
	})
	if len(threads) != 1 {
		return 0, fmt.Errorf("%d threads are pinned to CPU %d, where only the forwarding one should be", len(threads), cpu)
	}
	return threads[0].PID, nil
}
