package engine

import (
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/spec"
)

const (
	// A worker spins while it has moved spinPackets in the last spinWindow. Each
	// packet moves twice, in and out, so that is 50,000 a second, about where
	// sleeping between packets stops saving anything.
	spinWindow  = 2 * time.Millisecond
	spinPackets = 200

	// A real-time worker keeps everything else off its CPU, its NIC's softirq thread
	// too, so it spins only this long after its last packet.
	realTimeSpin = 50 * time.Microsecond

	// shortestSleep is about what it costs to fall asleep and wake.
	shortestSleep = 5 * time.Microsecond
	// retryAfter is the pause before a transmitter that is stuck is tried again.
	// It doubles while nothing moves, up to longestRetry.
	retryAfter   = 20 * time.Microsecond
	longestRetry = 5 * time.Millisecond
	// longIdle is how long a worker sleeps before it tells the Go scheduler.
	longIdle = 50 * time.Millisecond
)

// idler is a worker's record of how busy it has been.
type idler struct {
	poll        spec.Poll
	windowStart time.Duration
	inWindow    int
	spinning    bool
	realTime    *napper // nil for an ordinary thread

	lastPass, lastMove time.Duration
	working            bool          // the last pass moved packets
	slept              bool          // since the last pass
	busy               time.Duration // the time in passes that moved packets
	longestGap         time.Duration // between two passes with no sleep between them
}

// rest follows each pass. It returns at once if there may be more to do soon,
// and otherwise sleeps until there is.
func (w *worker) rest(now time.Duration, moved int) {
	w.account(now, moved)
	switch step, length := w.next(now, moved); step {
	case passAgain:
	case takeNap:
		w.leaveCPU(func() { w.sleeper.nap(length) })
	case takeSleep:
		w.sleep(now)
	case pollDrivers:
		for i := range w.sources {
			if poller := w.sources[i].poller; poller != nil {
				poller.BusyPoll()
			}
		}
	}
}

// restStep is what a worker does between two passes.
type restStep int

const (
	passAgain restStep = iota
	pollDrivers
	takeNap   // for a fixed time
	takeSleep // until there is something to do
)

// next chooses what follows a pass, and for a nap its length.
func (i *idler) next(now time.Duration, moved int) (restStep, time.Duration) {
	spin := i.poll == spec.Busy || i.poll == spec.AutoPoll && i.spinning
	if i.realTime != nil {
		if nap := i.realTime.due(moved >= batchSize); nap > 0 {
			return takeNap, nap
		}
		spin = spin && now-i.lastMove <= realTimeSpin
	}
	switch {
	case spin:
		return pollDrivers, 0
	case moved > 0:
		return passAgain, 0
	}
	return takeSleep, 0
}

// leaveCPU calls wait, which may sleep.
func (i *idler) leaveCPU(wait func()) {
	i.slept = true
	if i.realTime == nil {
		wait()
	} else {
		i.realTime.repay(wait)
	}
}

func (i *idler) account(now time.Duration, moved int) {
	gap := now - i.lastPass
	if i.working {
		i.busy += gap
	}
	if !i.slept {
		i.longestGap = max(i.longestGap, gap)
	}
	i.lastPass, i.working, i.slept = now, moved > 0, false
	if age := now - i.windowStart; age >= spinWindow {
		i.spinning = i.inWindow >= spinPackets && age < 2*spinWindow
		i.windowStart, i.inWindow = now, 0
		if i.realTime != nil {
			i.realTime.settle(age)
		}
	}
	i.inWindow += moved
	if moved > 0 {
		i.lastMove = now
	}
}

// sleep waits for a packet, a command or the next thing that a scheduler has to do.
func (w *worker) sleep(now time.Duration) {
	timeout := w.nextEvent(now) - now
	if timeout <= shortestSleep {
		return
	}
	w.sleeper.doorbell.Arm()
	if w.command.Load() == nil && !slices.ContainsFunc(w.schedulers, (*scheduler).offered) {
		w.leaveCPU(func() { w.sleeper.sleep(timeout, now-w.lastMove >= longIdle) })
	}
	w.sleeper.doorbell.Disarm()
}

func (w *worker) nextEvent(now time.Duration) time.Duration {
	next, retry := bottleneck.Never, now+min(max(now-w.lastMove, retryAfter), longestRetry)
	for _, s := range w.schedulers {
		switch {
		case !s.tx.up:
		case s.blocked && (s.Waiting() > 0 || s.relaying()):
			next = min(next, retry)
		case s.tx.pending():
			next = min(next, retry, s.due())
		default:
			next = min(next, s.due())
		}
	}
	return next
}
