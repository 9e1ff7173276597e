package work

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/packet/frame"
)

// circuitBatch is how many packets arrive at once.
const circuitBatch = 240

var circuitHead = newHead(netip.MustParseAddr("198.18.0.1"), hostOf(0), 0, shortFrame, 0)

// circuitQueue is one worker's receive queue, which has packets for four flows of each
// circuit, and its transmit queue.
type circuitQueue struct {
	_              cacheline.Pad
	memory         frame.Base
	circuits, draw uint64
	length, room   int
	cost           time.Duration // of transmitting a packet

	// With a pause between batches, it also times the gaps between the worker's visits.
	pause          time.Duration
	visited, burst time.Time
	longestGap     atomic.Int64
	_              cacheline.Pad
}

func (q *circuitQueue) Receive(batch []frame.Frame, cache *frame.Cache) int {
	if q.pause > 0 && !q.due() {
		return 0
	}
	batch = batch[:cache.Take(batch[:circuitBatch])]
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

func (q *circuitQueue) due() bool {
	now := time.Now()
	if gap := int64(now.Sub(q.visited)); gap > q.longestGap.Load() {
		q.longestGap.Store(gap)
	}
	q.visited = now
	if now.Sub(q.burst) < q.pause {
		return false
	}
	q.burst = now
	return true
}

func (q *circuitQueue) Transmit(batch []frame.Frame, cache *frame.Cache) {
	if q.cost > 0 {
		for start := time.Now(); time.Since(start) < q.cost*time.Duration(len(batch)); {
			continue
		}
	}
	cache.Free(batch)
}

func (q *circuitQueue) Room(*frame.Cache) (room, inFlight int) { return q.room, 0 }
func (*circuitQueue) FD() int                                  { return -1 }
func (*circuitQueue) Pending() bool                            { return false }
func (*circuitQueue) Outcome() (unsent, refused uint64)        { return 0, 0 }
