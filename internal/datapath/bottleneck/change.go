package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/spec"
)

// Holding is a number of frames in the queue, the device queue and the delay line.
type Holding struct{ Queued, Device, Delayed int }

// Limits returns the most that a bottleneck accepts.
func Limits(s spec.Bottleneck) Holding { return Holding{s.Limit, s.DeviceQueue, s.DelayLimit} }

// Frames returns the total.
func (h Holding) Frames() int { return h.Queued + h.Device + h.Delayed }

// Max returns the larger of each part.
func (h Holding) Max(other Holding) Holding {
	return Holding{max(h.Queued, other.Queued), max(h.Device, other.Device), max(h.Delayed, other.Delayed)}
}

// Holding returns what the bottleneck holds now.
func (b *Bottleneck) Holding() Holding { return Holding{b.queued, b.device.Len(), b.delayed.Len()} }

// Change is new settings for a bottleneck, with all their memory and tables.
type Change struct {
	stages
	tuned  bool         // the tuner goes on from its predecessor
	reload *tree.Change // nil unless there are subscribers before and after
}

// Prepare does the slow part of a change, in any goroutine. s must be resolved,
// and held must be the most that the bottleneck can hold when the change is
// applied. Retune must not run from now until then.
func (b *Bottleneck) Prepare(s spec.Bottleneck, held Holding) (*Change, error) {
	next, err := newStages(s, held, &b.env, &b.linkEnv)
	if err != nil {
		return nil, err
	}
	c := &Change{stages: next}
	if c.tuner != nil && b.tuner != nil {
		c.tuned, err = c.tuner.Inherit(c.curve, b.tuner)
	}
	return c, err
}

// Apply makes a prepared change, as the owner. It allocates nothing, drops nothing
// and keeps each flow's order. Frames in the delay line get the new delay.
//
// Packets stay where they are and the algorithm keeps what it has learned, so the
// time is constant. Only another layout of queues, or a limit that outgrows its
// ring, takes a step for each packet.
func (b *Bottleneck) Apply(now time.Duration, c *Change) {
	busy := b.busy()
	b.stages, c.stages = c.stages, b.stages
	old := &c.stages

	b.tokens.Inherit(now, &old.tokens, busy)
	b.policer.Inherit(now, &old.policer, false)
	b.link.Inherit(old.link)
	switch {
	case b.seed != old.seed:
		b.env.Random = decision.Random(b.seed)
	case b.curve != nil && old.curve != nil:
		b.curve.Continue(old.curve)
	}
	if b.tuner != nil && !c.tuned {
		b.offeredCost = 0
		b.tuner.StartAt(now)
	}

	b.queue.Inherit(now, old.queue)
	b.device.Inherit(&old.device)
	b.delayed.Inherit(&old.delayed)
	// Frames that stayed in place, and have yet to be parsed, go once round.
	if old.depth == packet.Unparsed && b.depth != packet.Unparsed && b.tree == nil {
		b.move(b.store, b.store)
	}
	if old.linkDepth < b.linkDepth {
		b.move(&b.device, &b.device)
		b.move(&b.control, &b.control)
	}
	b.takeQueue(old)
	b.move(&old.device, &b.device)
	b.move(&old.delayed, &b.delayed)
	b.queued = b.queue.Len()
}

// move parses the frames of one store and adds them to another, or to the same.
func (b *Bottleneck) move(from, to qdisc.Store) {
	for left := from.Len(); left > 0; {
		n, arrived := from.Remove(b.scratch[:min(left, len(b.scratch))])
		b.parse(b.scratch[:n])
		to.Restore(arrived, b.scratch[:n])
		left -= n
	}
}
