package engine

import (
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
)

// releasedRing is the most packets that wait between a port's owner and another
// worker's transmit queue.
const releasedRing = 2048

// rank is a worker's place among a port's workers. The owner's is 0, and the
// transmit queues go to the lowest ranks.
type rank uint16

// spreader hands the packets that a bottleneck releases to a port's transmit queues.
// A packet goes back to the worker that received it, or if that has no queue, always
// to the same other one. So a flow keeps its order, and the packet's bytes stay in
// the cache that has them.
type spreader struct {
	memory  *frame.Memory
	queueOf []rank // by slot
	queues  []remoteQueue
	// limit is how many packets may wait for each. They are past the AQM, so on a
	// slow link they are held to port.TransmitBacklog.
	limit int
}

// remoteQueue is a transmit queue as the owner sees it. The first is the owner's own.
type remoteQueue struct {
	released *ring.Ring[frame.Frame]
	doorbell *port.Doorbell
	batch    [batchSize]frame.Frame
	n        int
}

func (s *spreader) setLimit(perPacket float64) {
	s.limit = releasedRing
	if perPacket > 0 {
		s.limit = min(max(int(float64(port.TransmitBacklog)/perPacket), 8), releasedRing)
	}
}

func (s *spreader) note(from rank, frames []frame.Frame) {
	queue, memory, queueOf := from%rank(len(s.queues)), *s.memory, s.queueOf
	for _, f := range frames {
		queueOf[memory.Slot(f)] = queue
	}
}

// room returns how many packets may be released, whichever queues they are for.
func (s *spreader) room(own int) int {
	for i := 1; i < len(s.queues); i++ {
		own = min(own, s.limit-(releasedRing-s.queues[i].released.Free()))
	}
	return max(own, 0)
}

// spread passes on the other workers' packets, and returns the owner's own.
func (s *spreader) spread(batch []frame.Frame) []frame.Frame {
	memory, queueOf := *s.memory, s.queueOf
	for len(batch) > 0 { // packets come in runs from one worker
		queue, run := queueOf[memory.Slot(batch[0])], 1
		for run < len(batch) && queueOf[memory.Slot(batch[run])] == queue {
			run++
		}
		q := &s.queues[queue]
		q.n += copy(q.batch[q.n:], batch[:run])
		batch = batch[run:]
	}
	for i := 1; i < len(s.queues); i++ {
		if q := &s.queues[i]; q.n > 0 {
			q.released.Push(q.batch[:q.n])
			q.doorbell.Ring()
			q.n = 0
		}
	}
	own := s.queues[0].batch[:s.queues[0].n]
	s.queues[0].n = 0
	return own
}
