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

	lastPass, lastMove time.Duration
	working            bool          // the last pass moved packets
	busy               time.Duration // the time in passes that did
}

// rest follows each pass. It returns at once if there may be more to do soon,
// and otherwise sleeps until there is.
func (w *worker) rest(now time.Duration, moved int) {
	if w.working {
		w.busy += now - w.lastPass
	}
	w.lastPass, w.working = now, moved > 0
	if age := now - w.windowStart; age >= spinWindow {
		w.spinning = w.inWindow >= spinPackets && age < 2*spinWindow
		w.windowStart, w.inWindow = now, 0
	}
	w.inWindow += moved
	if moved > 0 {
		w.lastMove = now
	}
	if w.poll == spec.Busy || w.poll == spec.AutoPoll && w.spinning {
		for i := range w.sources {
			if poller := w.sources[i].poller; poller != nil {
				poller.BusyPoll()
			}
		}
	} else if moved == 0 {
		w.sleep(now)
	}
}

// sleep waits for a packet, a command or the next thing that a scheduler has to do.
func (w *worker) sleep(now time.Duration) {
	timeout := w.nextEvent(now) - now
	if timeout <= shortestSleep {
		return
	}
	w.sleeper.doorbell.Arm()
	if w.command.Load() == nil && !slices.ContainsFunc(w.schedulers, (*scheduler).handedOff) {
		w.sleeper.sleep(timeout, now-w.lastMove >= longIdle)
	}
	w.sleeper.doorbell.Disarm()
}

func (w *worker) nextEvent(now time.Duration) time.Duration {
	next, retry := bottleneck.Never, now+min(max(now-w.lastMove, retryAfter), longestRetry)
	for _, s := range w.schedulers {
		switch {
		case !s.tx.up:
		case s.blocked && s.Waiting() > 0:
			next = min(next, retry)
		case s.tx.pending():
			next = min(next, retry, s.Next())
		default:
			next = min(next, s.Next())
		}
	}
	return next
}
