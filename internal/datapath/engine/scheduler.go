package engine

import (
	"slices"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/ring"
)

const (
	// lateAfter is how long after its time a packet must leave for the worker to
	// count as having been kept from running.
	lateAfter = 2 * time.Millisecond
	// staleAfter bounds the wait in an unshaped port's queue while the link is full.
	staleAfter = 50 * time.Millisecond
)

// scheduler decides what leaves a port, and when. Only the port's owner touches it.
type scheduler struct {
	_ cacheline.Pad
	*bottleneck.Bottleneck
	port         *portState
	handoffRings []*ring.Ring[frame.Frame] // one from each other worker
	tx           txQueue

	blocked bool          // the transmit queue had no room
	served  time.Duration // when it was last served
	late    time.Duration // the sum of the stalls before that
	_       cacheline.Pad
}

// handedOff reports whether other workers have left it packets.
func (s *scheduler) handedOff() bool {
	return slices.ContainsFunc(s.handoffRings, func(r *ring.Ring[frame.Frame]) bool { return r.Len() > 0 })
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
	next := s.Next()
	if next > now && !s.tx.pending() {
		return 0
	}
	if late := now - max(next, s.served); late > lateAfter && !s.blocked {
		s.late += late
	}
	s.served = now
	for range max(len(w.sources)+len(s.handoffRings), 1) {
		room := min(s.tx.room(now, w.cache), batchSize)
		s.blocked = room == 0
		if s.blocked {
			s.DropStale(now - staleAfter)
		}
		n := s.Dequeue(now, w.batch[:room])
		if n > 0 {
			if s.port.recorder != nil {
				s.port.recorder.leaving(now, w.batch[:n])
			}
			s.tx.transmit(w.batch[:n], w.cache)
		}
		sent += n
		if n < batchSize {
			break
		}
	}
	return sent
}
