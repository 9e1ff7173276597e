package engine

import (
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
	"github.com/weir-router/weir/spec"
)

const (
	// lateAfter is how long after its time a packet must leave for the worker to
	// count as having been kept from running.
	lateAfter = 2 * time.Millisecond
	// staleAfter bounds the wait in an unshaped port's queue while the link is full.
	staleAfter = 50 * time.Millisecond
	// sliceTime is how much of the rate gathers before more segments of long packets leave.
	// Sent as each token came, they could not be joined, and would cost as much as frames.
	sliceTime = 100 * time.Microsecond
)

// scheduler decides what one worker sends by a port, and when. The owner's has the
// port's bottleneck. Each other worker with a transmit queue has one too, whose
// bottleneck is used only as a shard, or as long as the port is a plain queue.
type scheduler struct {
	_ cacheline.Pad
	*bottleneck.Bottleneck
	port *portState
	tx   txQueue

	handoffs []handoff // to the owner or a shard: one from each other worker
	// The owner's:
	spreader *spreader // nil while it has the only transmit queue
	// Another's:
	released *ring.Ring[frame.Frame] // from the owner's spreader

	sliced    bool          // it may send in slices
	nextSlice time.Duration // until then it waits, unless a packet arrives

	blocked bool          // the transmit queue had no room
	served  time.Duration // when it was last served
	late    time.Duration // the sum of the stalls before that
	_       cacheline.Pad
}

// sendsInSlices reports whether a stage can put segments off for sliceTime, lose none of its
// rate by that, and delay no sparse flow. Such a flow's arrival ends the wait, and it goes first.
func sendsInSlices(s stage.Stage) bool {
	return s.Isolation() != aqm.IsolateNone && s.CatchUp >= 2*sliceTime && !s.Circuits &&
		s.Delay == 0 && s.DeviceQueue == 0 && s.Trace == nil && s.Impairments == spec.Impairments{}
}

// due returns when the scheduler next has something to send.
func (s *scheduler) due() time.Duration { return max(s.Next(), s.nextSlice) }

// handoff is the ring by which a worker's packets reach a port's owner.
type handoff struct {
	*ring.Ring[frame.Frame]
	from rank
}

// outlet is the other end of a handoff.
type outlet struct {
	*ring.Ring[frame.Frame]
	doorbell *port.Doorbell
}

// admit offers the bottleneck frames that a worker has received, and transmits those that
// need not wait.
func (w *worker) admit(now time.Duration, s *scheduler, from rank, frames []frame.Frame, classified bool) {
	if s.spreader != nil {
		if s.Tree().Shards(s.port.mayShard) > 1 { // each shard transmits its own
			from = 0
		}
		s.spreader.note(from, frames)
	}
	s.nextSlice = 0
	room := 0
	if s.tx.up && s.Next() > now {
		room = w.room(now, s)
	}
	if passed := s.Admit(now, frames, classified, room); len(passed) > 0 {
		w.passed += w.effort(passed)
		w.send(now, s, passed)
	}
}

// room returns how many packets may leave the bottleneck now.
func (w *worker) room(now time.Duration, s *scheduler) int {
	room := min(s.tx.room(now, w.cache), batchSize)
	if s.spreader != nil {
		return s.spreader.room(room)
	}
	return room
}

// send gives the transmit queues what has left the bottleneck.
func (w *worker) send(now time.Duration, s *scheduler, batch []frame.Frame) {
	if s.port.recorder != nil {
		s.port.recorder.leaving(now, batch)
	}
	if s.spreader != nil {
		batch = s.spreader.spread(batch)
	}
	if len(batch) > 0 {
		s.tx.transmit(batch, w.cache)
	}
}

// offered reports whether other workers have left it packets that it could take now.
func (s *scheduler) offered() bool {
	return s.relaying() && !s.blocked || slices.ContainsFunc(s.handoffs, func(h handoff) bool { return h.Len() > 0 })
}

func (s *scheduler) relaying() bool { return s.released != nil && s.released.Len() > 0 }

// holding reports whether any packet is still on its way out.
func (s *scheduler) holding() bool {
	return s.Waiting() > 0 || s.tx.pending() || s.relaying() || s.offered()
}

// serve gives a scheduler its turn, and returns how many packets moved.
func (w *worker) serve(now time.Duration, s *scheduler) (moved int) {
	for i := range s.handoffs {
		h := &s.handoffs[i]
		if n := h.Pop(w.batch[:]); n > 0 {
			w.admit(now, s, h.from, w.batch[:n], true)
			moved += n
		}
	}
	moved += w.transmit(now, s)
	if s.released != nil && (s.Waiting() == 0 || s.Tree() != nil) { // what a plain queue holds is older
		moved += w.relay(now, s)
	}
	return moved
}

// transmit sends what the bottleneck lets go: up to a batch for each place that
// its packets come from, so that a port that many feed keeps up with them.
func (w *worker) transmit(now time.Duration, s *scheduler) (sent int) {
	if !s.tx.up {
		if s.Waiting() > 0 {
			s.Discard()
		}
		return 0
	}
	next := s.due()
	if next > now && !s.tx.pending() {
		return 0
	}
	if late := now - max(next, s.served); late > lateAfter && !s.blocked {
		s.late += late
	}
	s.served = now
	for range max(len(w.sources)+len(s.handoffs), 1) {
		room := w.room(now, s)
		s.blocked = room == 0
		if s.blocked {
			s.DropStale(now - staleAfter)
		}
		batch := w.batch[:s.Dequeue(now, w.batch[:room])]
		if s.sliced && len(batch) < room && w.endsInSegment(batch) {
			s.nextSlice = now + sliceTime
		}
		sent += w.effort(batch)
		w.send(now, s, batch)
		if len(batch) < batchSize {
			break
		}
	}
	return sent
}

// relay transmits what the owner has released to this worker: up to a batch for
// each of its sources, since those are where the packets came from.
func (w *worker) relay(now time.Duration, s *scheduler) (sent int) {
	for range max(len(w.sources), 1) {
		if s.released.Len() == 0 {
			break
		}
		if !s.tx.up {
			n := s.released.Pop(w.batch[:])
			s.tx.discard(w.batch[:n], w.cache)
			return n
		}
		n := s.released.Pop(w.batch[:min(s.tx.room(now, w.cache), batchSize)])
		s.blocked = n == 0
		if s.blocked {
			break
		}
		s.tx.transmit(w.batch[:n], w.cache)
		sent += n
	}
	return sent
}
