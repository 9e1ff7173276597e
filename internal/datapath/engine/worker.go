package engine

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
)

// batchSize is the most packets that a worker takes from one queue in a pass.
const batchSize = forward.MaxBatch

// lateAfter is how long after its time a packet must leave for the worker to
// count as having been kept from running.
const lateAfter = 2 * time.Millisecond

type source struct {
	port.Receiver
	port int
}

// egress is the way out of a port. Only the port's owner touches it.
type egress struct {
	_ cacheline.Pad
	*bottleneck.Bottleneck
	out          port.Transmitter
	inboxes      []*ring.Ring[frame.Frame] // one from each other worker
	blocked      bool                      // the transmitter had no room
	served, late time.Duration             // when it was last served, and the sum of the times that that was late
	retired      uint64                    // refused by earlier transmitters
	_            cacheline.Pad
}

// lane is what one worker keeps for one port.
type lane struct {
	_ cacheline.Pad
	// As the way in:
	received, receivedBytes uint64
	ways                    [forward.Ways]uint64 // packets that went each way but Out
	limited                 uint64               // not given to the kernel for being too many
	kernel                  port.Injector
	shadowed                bool

	// As the way out:
	routed, unhanded uint64  // packets sent this way, and those of them that found the ring full
	owned            *egress // if this worker is the owner; otherwise:
	handoff          *ring.Ring[frame.Frame]
	owner            *port.Doorbell
	sorted           []frame.Frame // this port's share of a mixed batch

	meters meters
	_      cacheline.Pad
}

type worker struct {
	_         cacheline.Pad
	engine    *Engine
	cpu       int
	cache     *frame.Cache
	forwarder forward.Forwarder
	sources   []source
	lanes     []lane
	egresses  []*egress
	toKernel  *ring.Ring[parcel]

	batch   [batchSize]frame.Frame
	exits   [batchSize]forward.Exit
	touched []int // the lanes that have sorted frames

	idler
	bell    *port.Doorbell
	polled  []unix.PollFd
	stopped bool

	_       cacheline.Pad
	mail    atomic.Pointer[func(now time.Duration)]
	done    chan struct{}
	posting sync.Mutex
}

func (w *worker) run() {
	for !w.stopped {
		now := w.engine.now()
		if w.mail.Load() != nil {
			(*w.mail.Swap(nil))(now)
			w.done <- struct{}{}
			continue
		}
		w.rest(now, w.pass(now))
	}
}

// pass does all that can be done at one reading of the clock, and returns how
// many packets moved.
func (w *worker) pass(now time.Duration) (moved int) {
	for _, s := range w.sources {
		if n := s.Receive(w.batch[:], w.cache); n > 0 {
			w.dispatch(now, s.port, w.batch[:n])
			moved += n
		}
	}
	for _, e := range w.egresses {
		for _, inbox := range e.inboxes {
			if n := inbox.Pop(w.batch[:]); n > 0 {
				e.Enqueue(now, w.batch[:n])
				moved += n
			}
		}
		moved += w.transmit(now, e)
	}
	return moved
}

// dispatch sends each frame of a received batch on its way.
func (w *worker) dispatch(now time.Duration, in int, batch []frame.Frame) {
	w.lanes[in].received += uint64(len(batch))
	w.lanes[in].receivedBytes += uint64(frame.TotalLen(batch))

	same := w.forwarder.Forward(in, batch, w.exits[:])
	if same && w.exits[0].Way() == forward.Out {
		w.send(now, w.exits[0].Port(), batch)
		return
	}
	posted := false
	for i := 0; i < len(batch); {
		exit, run := w.exits[i], batch[i:]
		if !same {
			run = run[:forward.Run(w.exits[i:len(batch)])]
		}
		i += len(run)
		if exit.Way() != forward.Out {
			for _, f := range run {
				posted = w.divert(now, in, exit, f) || posted
			}
			continue
		}
		l := &w.lanes[exit.Port()]
		if len(l.sorted) == 0 {
			w.touched = append(w.touched, exit.Port())
		}
		if len(run) == 1 { // which spares a call
			l.sorted = append(l.sorted, run[0])
		} else {
			l.sorted = append(l.sorted, run...)
		}
	}
	for _, port := range w.touched {
		l := &w.lanes[port]
		w.send(now, port, l.sorted)
		l.sorted = l.sorted[:0]
	}
	w.touched = w.touched[:0]
	if posted {
		w.engine.courier.bell.Ring()
	}
}

// send gives frames to a port's bottleneck, or to the worker that owns it.
func (w *worker) send(now time.Duration, port int, frames []frame.Frame) {
	l := &w.lanes[port]
	l.routed += uint64(len(frames))
	if l.owned != nil {
		l.owned.Enqueue(now, frames)
		return
	}
	left := frames[l.handoff.Push(frames):]
	l.owner.Ring()
	l.unhanded += uint64(len(left))
	w.cache.Free(left)
}

// transmit sends what the bottleneck lets go: up to a batch for each place that
// its packets come from, so that a port that many feed keeps up with them.
func (w *worker) transmit(now time.Duration, e *egress) (sent int) {
	if e.out == nil {
		if e.Waiting() > 0 {
			e.Discard()
		}
		return 0
	}
	next := e.Next()
	if next > now && !e.out.Pending() {
		return 0
	}
	if late := now - max(next, e.served); late > lateAfter && !e.blocked {
		e.late += late
	}
	e.served = now
	for range max(len(w.sources)+len(e.inboxes), 1) {
		room := min(e.out.Room(w.cache), batchSize)
		e.blocked = room == 0
		n := e.Dequeue(now, w.batch[:room])
		if n > 0 {
			e.out.Transmit(w.batch[:n], w.cache)
		}
		if sent += n; n < batchSize {
			break
		}
	}
	return sent
}

// do runs f on the worker between two passes, and waits for it.
func (w *worker) do(f func(now time.Duration)) {
	w.posting.Lock()
	defer w.posting.Unlock()
	if w.done == nil { // not running
		f(w.engine.now())
		return
	}
	w.mail.Store(&f)
	w.bell.Ring()
	<-w.done
	if w.stopped {
		w.done = nil
	}
}
