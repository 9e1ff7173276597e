package bottleneck

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/spec"
)

// Holding is a number of frames in the queue, the device queue and the delay line.
type Holding struct{ Queued, Device, Delayed int }

// Limits returns the most that a bottleneck accepts. With subscribers its limit is each
// circuit's, and together they share a buffer.
func Limits(s spec.Bottleneck, subscribers bool) Holding {
	if subscribers {
		s.Limit = tree.Buffer(s)
	}
	return Holding{s.Limit, s.DeviceQueue, s.DelayLimit}
}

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
	tuned       bool         // the tuner goes on from its predecessor
	reload      *tree.Change // nil unless the tree stays
	subscribers bool
}

// Prepare does the slow part of a change, in any goroutine. s must be resolved, and held must be
// the most that the bottleneck can hold when the change is applied. If it has subscribers before
// and after, their layout must follow from the present one, in the same direction. Retune must
// not run from now until the change is applied.
func (b *Bottleneck) Prepare(s spec.Bottleneck, who Subscribers, held Holding) (_ *Change, err error) {
	c := &Change{subscribers: who.Layout != nil}
	if c.stages, err = newStages(s, held, b.env.Memory, &b.linkEnv); err != nil {
		return nil, err
	}
	d := tree.Description{Port: s, Parsed: c.depth, Subscribers: who}
	if !c.subscribers {
		if d.Manager, err = aqm.NewManager(s.Params); err != nil {
			return nil, err
		}
		if err := b.prepareCurve(c, d.Manager); err != nil {
			return nil, err
		}
		if c.fifo = qdisc.NewFIFO(&b.env, s.Params, d.Manager, held.Queued); c.fifo != nil {
			c.queue, c.store = c.fifo, c.fifo
			return c, nil
		}
	}
	if c.tree = b.Tree(); c.tree != nil {
		c.reload, err = c.tree.Prepare(d)
	}
	if c.reload == nil && err == nil {
		c.tree, err = tree.New(&b.env, d, b.hashSeed)
	}
	c.queue, c.store = c.tree, c.tree
	return c, err
}

func (b *Bottleneck) prepareCurve(c *Change, m decision.Manager) (err error) {
	if c.curve, _ = m.(*decision.RED); c.curve == nil || c.curve.Tuner().Period() == 0 {
		return nil
	}
	if c.tuning = (&Tuning{Tuner: c.curve.Tuner(), of: b}); b.tuning != nil {
		c.tuned, err = c.tuning.Inherit(b.tuning.Tuner)
	}
	return err
}

// Apply makes a prepared change, as the owner. It allocates nothing, drops nothing
// and keeps each flow's order. Frames in the delay line get the new delay. With
// subscribers, Finish must follow.
//
// Packets stay where they are and the algorithm keeps what it has learned, so the
// time is constant. Only another layout of queues, or a limit that outgrows its
// ring, takes a step for each packet.
func (b *Bottleneck) Apply(now time.Duration, c *Change) {
	busy, average := b.busy(), b.Average(now)
	b.stages, c.stages = c.stages, b.stages
	old := &c.stages
	b.sharedTree.Store(b.tree)

	b.tokens.Inherit(now, &old.tokens, busy)
	b.policer.Inherit(now, &old.policer, false)
	b.link.Inherit(old.link)
	b.device.Inherit(&old.device)
	b.delayed.Inherit(&old.delayed)
	if b.env.RefusedBytes = 0; b.seed != old.seed {
		b.env.Random = decision.NewRandom(b.seed)
	}
	if c.tuned {
		b.tuning.offered = old.tuning.offered
	} else if b.tuning != nil {
		b.tuning.StartAt(now)
	}

	if b.fifo != nil {
		b.fifo.Inherit(now, average, old.fifo)
	} else {
		b.tree.SetTime(now)
	}
	for c.reload != nil && !c.subscribers && !b.tree.Step(now, c.reload) {
		continue
	}
	if old.depth < b.depth { // frames that stayed in place, and have yet to be parsed, go once round
		if b.fifo != nil {
			b.move(b.store, b.store)
		}
		b.move(&b.device, &b.device)
		b.move(&b.control, &b.control)
	}
	if c.reload == nil {
		b.move(old.store, b.store)
	}
	b.move(&old.device, &b.device)
	b.move(&old.delayed, &b.delayed)
	b.queued = b.queue.Len()
}

// Finish gives the circuits their part of a change that was applied. It runs in the
// goroutine that prepared it, and calls asOwner for one brief step after another.
func (b *Bottleneck) Finish(c *Change, asOwner tree.AsOwner) {
	if c.reload != nil && c.subscribers {
		b.Tree().Reload(c.reload, asOwner)
	}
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
