package engine

import (
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/clock"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/punt"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

// batchSize is the most packets that a worker takes from one queue in a pass.
const batchSize = forward.MaxBatch

// source is a queue that a worker receives from.
type source struct {
	port.Receiver
	poller     port.BusyPoller // or nil
	port       int
	fromKernel bool // its packets are on their way out by the port, and not in
}

// portState is what one worker keeps for one port.
type portState struct {
	_ cacheline.Pad
	// As the way in:
	received, fromKernel Traffic
	punted               uint64 // given to the injector
	leftToKernel         uint64 // not punted, because Linux has its own copy
	toKernel             port.Kernel
	shadowed             bool
	inbound              port.Kernel // nil unless the line is on the port
	sharedIn             bool        // as in stage.Stage

	// As the way out:
	sharedOut bool
	scheduled uint64                  // given to the scheduler or its handoff ring
	scheduler *scheduler              // nil unless this worker is the owner, or has had a transmit queue
	direct    bool                    // its packets go to that scheduler, unless they are for another shard
	outlets   [tree.MostShards]outlet // to the owner and the other shards; empty for this worker's own
	mayShard  int                     // how many of the shards have a transmit queue
	shared    *bottleneck.Bottleneck  // the owner's, for what any worker may ask of it
	sorted    []frame.Frame           // this port's share of a mixed batch

	drops    drop.Counts // all but the scheduler's
	recorder *recorder   // nil unless the port is being captured
	_        cacheline.Pad
}

type worker struct {
	_          cacheline.Pad
	engine     *Engine
	cpu        int
	clock      clock.Clock
	cache      *frame.Cache
	forwarder  forward.Forwarder
	sources    []source
	ports      []portState
	schedulers []*scheduler
	punts      *punt.Queue
	own        packet.AddressSet

	batch     [batchSize]frame.Frame
	decisions [batchSize]forward.Decision
	passTime  time.Duration
	parts     [tree.MostShards][batchSize]frame.Frame // of a batch, by shard
	passed    int                                     // in this pass, the packets that left as they were admitted
	touched   []int                                   // the ports that have sorted frames

	idler
	sleeper *sleeper
	stopped bool

	_ cacheline.Pad
	commands
}

func (w *worker) run() {
	for !w.stopped {
		now := w.now()
		if w.command.Load() != nil {
			(*w.command.Swap(nil))(now)
			w.done <- struct{}{}
			continue
		}
		w.rest(now, w.pass(now))
	}
}

// now is the time for a pass. It never goes back.
func (w *worker) now() time.Duration {
	switch {
	case w.engine.Clock != nil:
		return w.engine.Clock()
	case w.slept:
		return w.clock.Exact()
	}
	return w.clock.Now()
}

// pass does all that can be done at one reading of the clock, and returns how
// many packets moved.
func (w *worker) pass(now time.Duration) (moved int) {
	w.passTime = now
	for i := range w.sources {
		s := &w.sources[i]
		n := s.Receive(w.batch[:], w.cache)
		moved += w.effort(w.batch[:n])
		switch {
		case n == 0:
		case s.fromKernel:
			w.enqueueFromKernel(now, s.port, w.batch[:n])
		default:
			w.dispatch(now, s.port, w.batch[:n])
		}
	}
	for _, s := range w.schedulers {
		moved += w.serve(now, s)
	}
	moved, w.passed = moved+w.passed, 0
	return moved
}

func (w *worker) endsInSegment(batch []frame.Frame) bool {
	return len(batch) > 0 && w.engine.pool.Segment(batch[len(batch)-1]) != nil
}

// effort returns how many packets a batch counts as in deciding whether to spin. Segments
// count as one, since a worker has time to sleep between long packets.
func (w *worker) effort(batch []frame.Frame) int {
	if w.endsInSegment(batch) {
		return 1
	}
	return len(batch)
}
