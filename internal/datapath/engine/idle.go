package engine

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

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
	// dozeAfter is how long a worker sleeps before it tells the Go scheduler.
	dozeAfter = 50 * time.Millisecond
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
	if w.inWindow += moved; moved > 0 {
		w.lastMove = now
		return
	}
	if w.poll == spec.Busy || w.poll == spec.AutoPoll && w.spinning {
		return
	}
	if timeout := w.nextEvent(now) - now; timeout > shortestSleep {
		w.sleep(timeout, now-w.lastMove >= dozeAfter)
	}
}

func (w *worker) nextEvent(now time.Duration) time.Duration {
	next, retry := bottleneck.Never, now+min(max(now-w.lastMove, retryAfter), longestRetry)
	for _, e := range w.egresses {
		switch {
		case e.out == nil:
		case e.blocked && e.Waiting() > 0:
			next = min(next, retry)
		case e.out.Pending():
			next = min(next, retry, e.Next())
		default:
			next = min(next, e.Next())
		}
	}
	return next
}

// sleep waits for a packet, the bell or the timeout. Unless it dozes it keeps
// the Go scheduler out of it: a system call that the scheduler knows of wakes
// its monitor thread, which at moderate rates costs more than the packets do.
// The runtime's preemption signal still ends the wait.
func (w *worker) sleep(timeout time.Duration, doze bool) {
	w.bell.Arm()
	defer w.bell.Disarm()
	if w.mail.Load() != nil {
		return
	}
	for _, e := range w.egresses {
		for _, inbox := range e.inboxes {
			if inbox.Len() > 0 {
				return
			}
		}
	}
	// Whatever ends the wait, errors included, the next pass finds out why.
	if doze {
		limit := unix.NsecToTimespec(int64(min(timeout, time.Hour)))
		_, _ = unix.Ppoll(w.polled, &limit, nil)
	} else {
		limit := unix.NsecToTimespec(int64(min(timeout, dozeAfter)))
		_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, uintptr(unsafe.Pointer(&w.polled[0])), uintptr(len(w.polled)),
			uintptr(unsafe.Pointer(&limit)), 0, 0, 0)
	}
	if w.polled[0].Revents != 0 {
		w.bell.Silence()
	}
}

// watch lists what sleep waits for.
func (w *worker) watch() {
	w.polled = append(w.polled[:0], unix.PollFd{Fd: int32(w.bell.FD()), Events: unix.POLLIN})
	for _, s := range w.sources {
		w.polled = append(w.polled, unix.PollFd{Fd: int32(s.FD()), Events: unix.POLLIN})
	}
}
