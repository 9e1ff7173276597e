package engine

import "time"

// Linux keeps 50 ms of each second for ordinary threads. Up to 6.11 it stops a
// real-time thread that has run for 950 ms (sched_rt_runtime_exceeded). Later ones
// start the fair server if a runnable thread has had less than its 50 ms by then, and
// give it a whole new 50 ms however little was missing (replenish_dl_entity). No
// receive ring lasts that long, so a real-time worker gives the time up in naps.
const (
	// napShare is the inverse of the share that is given up. It is above 5% by
	// enough to cover mostOwed, and what interrupts and a hypervisor take of the naps.
	napShare = 14
	// shortNap is taken while the worker keeps up.
	shortNap = spinWindow / napShare
	// A worker that is behind puts its naps off until it owes mostOwed, which lets it
	// work off a burst. It then takes long ones, which waste less in switching.
	mostOwed = 4 * time.Millisecond
	longNap  = 500 * time.Microsecond
)

// napper keeps account of the time that a real-time worker owes to ordinary threads.
type napper struct {
	clock, cpuTime func() time.Duration // the second is the thread's own

	// owed is below 0 once some of the present window's share has been paid ahead.
	owed time.Duration
}

// due returns how long to nap now, or 0.
func (n *napper) due(behind bool) time.Duration {
	switch {
	case n.owed >= mostOwed:
		return longNap
	case n.owed >= shortNap/2 && !behind:
		return shortNap
	}
	return 0
}

// repay calls wait, and counts the time for which that really left the CPU. Falling
// asleep and waking take CPU time, and a sleep that finds a packet never leaves.
func (n *napper) repay(wait func()) {
	if n.owed <= -shortNap { // so a worker that mostly sleeps seldom reads the clocks
		wait()
		return
	}
	ran, start := n.cpuTime(), n.clock()
	wait()
	took, used := n.clock()-start, n.cpuTime()-ran
	n.owed -= max(took-used-used/4, 0) // the quarter is for what a hypervisor took while it ran
}

// settle adds a window's share to what is owed. Time given up beyond that is not
// saved for later, and a window in which the process was stopped adds only so much.
func (n *napper) settle(window time.Duration) {
	n.owed = min(max(n.owed+window/napShare, 0), 2*mostOwed)
}
