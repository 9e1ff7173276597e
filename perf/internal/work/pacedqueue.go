package work

import (
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
)

// A pacedQueue has pacedBatch packets each time that pacedEvery has passed.
const (
	pacedBatch = 25
	pacedEvery = 100 * time.Microsecond
)

// pacedQueue is a receive queue that leaves its worker time to spare and times the gaps between
// its visits, and a transmit queue that takes four packets in five.
type pacedQueue struct {
	traffic
	memory         frame.Base
	room           int
	visited, burst time.Time
	longestGap     atomic.Int64
}

func (q *pacedQueue) Receive(batch []frame.Frame, cache *frame.Cache) int {
	now := time.Now()
	if gap := int64(now.Sub(q.visited)); gap > q.longestGap.Load() {
		q.longestGap.Store(gap)
	}
	q.visited = now
	if now.Sub(q.burst) < pacedEvery {
		return 0
	}
	q.burst, q.room = now, pacedBatch/5*4
	batch = batch[:cache.Take(batch[:pacedBatch])]
	q.fill(q.memory, batch)
	return len(batch)
}

func (q *pacedQueue) Transmit(batch []frame.Frame, cache *frame.Cache) {
	q.room -= len(batch)
	cache.Free(batch)
}

func (q *pacedQueue) Room(*frame.Cache) (room, inFlight int) { return q.room, 0 }
func (*pacedQueue) FD() int                                  { return -1 }
func (*pacedQueue) Pending() bool                            { return true } // so that the worker's sleeps are brief
func (*pacedQueue) Outcome() (unsent, refused uint64)        { return 0, 0 }
