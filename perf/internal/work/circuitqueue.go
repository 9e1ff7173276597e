package work

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/packet/frame"
)

// circuitBatch is how many packets arrive at once. A paced queue has pacedBatch each time
// that pacedEvery has passed, and its link takes four in five.
const (
	circuitBatch = 240
	pacedBatch   = 25
	pacedEvery   = 100 * time.Microsecond
)

var circuitHead = newHead(netip.MustParseAddr("198.18.0.1"), hostOf(0), 0, shortFrame, 0)

// circuitQueue is one worker's receive queue, which has packets for four flows of each
// circuit, and its transmit queue.
type circuitQueue struct {
	_              cacheline.Pad
	memory         frame.Base
	circuits, draw uint64
	length, room   int
	cost           time.Duration // of transmitting a packet

	// A paced queue also times the gaps between the worker's visits.
	paced          bool
	visited, burst time.Time
	longestGap     atomic.Int64
	_              cacheline.Pad
}

func (q *circuitQueue) Receive(batch []frame.Frame, cache *frame.Cache) int {
	n := circuitBatch
	if q.paced {
		n = q.due()
	}
	batch = batch[:cache.Take(batch[:n])]
	memory, x, circuits, length := q.memory, q.draw, q.circuits, q.length
	for i, f := range batch {
		x = x*6364136223846793005 + 1442695040888963407
		head := (*Head)(memory.Head(f)[:])
		*head = circuitHead
		binary.BigEndian.PutUint32(head[30:], uint32(firstHost+x>>32*circuits>>32))
		head[35] = byte(x >> 30 & 3)
		batch[i] = f.WithLen(length)
	}
	q.draw = x
	return len(batch)
}

func (q *circuitQueue) due() (packets int) {
	now := time.Now()
	if gap := int64(now.Sub(q.visited)); gap > q.longestGap.Load() {
		q.longestGap.Store(gap)
	}
	q.visited = now
	if now.Sub(q.burst) < pacedEvery {
		return 0
	}
	q.burst, q.room = now, pacedBatch/5*4
	return pacedBatch
}

func (q *circuitQueue) Transmit(batch []frame.Frame, cache *frame.Cache) {
	if q.cost > 0 {
		for start := time.Now(); time.Since(start) < q.cost*time.Duration(len(batch)); {
			continue
		}
	}
	if q.paced {
		q.room -= len(batch)
	}
	cache.Free(batch)
}

func (q *circuitQueue) Room(*frame.Cache) (room, inFlight int) { return q.room, 0 }
func (*circuitQueue) FD() int                                  { return -1 }
func (q *circuitQueue) Pending() bool                          { return q.paced } // so that the worker's sleeps are brief
func (*circuitQueue) Outcome() (unsent, refused uint64)        { return 0, 0 }
