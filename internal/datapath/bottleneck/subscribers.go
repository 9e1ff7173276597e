package bottleneck

import (
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Subscribers says whose circuits a bottleneck holds to their plans. In the zero value
// there are none, and the bottleneck has the one discipline that its settings name.
type Subscribers struct {
	Layout    *tree.Layout
	Direction subscriber.Direction
}

// LimitsWith is Limits for a bottleneck that may have subscribers. Its limit is then
// each circuit's, and together they share a buffer.
func LimitsWith(s spec.Bottleneck, subscribers bool) Holding {
	h := Limits(s)
	if subscribers {
		h.Queued = tree.Buffer(s)
	}
	return h
}

// NewWith is New for a bottleneck that may have subscribers. It then needs a rate.
func NewWith(s spec.Bottleneck, who Subscribers, memory *frame.Memory, recycler Recycler) (*Bottleneck, error) {
	if who.Layout == nil {
		return New(s, memory, recycler)
	}
	b, err := New(withoutQueue(s), memory, recycler)
	if err != nil {
		return nil, err
	}
	t, err := tree.New(&b.env, tree.Description{Layout: who.Layout, Direction: who.Direction, Port: s, Parsed: b.linkDepth}, b.hashSeed)
	if err != nil {
		return nil, err
	}
	b.useTree(t)
	b.sharedTree.Store(t)
	return b, nil
}

// withoutQueue returns s with the least of disciplines, for a tree to take its place.
func withoutQueue(s spec.Bottleneck) spec.Bottleneck {
	s.Params = aqm.Params{Algorithm: aqm.DropTail, Rate: s.Rate, Limit: 1, Seed: s.Seed}
	return s
}

func (st *stages) useTree(t *tree.Tree) { st.tree, st.queue, st.store = t, t, t }

// PrepareWith is Prepare for a change to a bottleneck that may have subscribers. If it
// has some now, the layout must follow from theirs, in the same direction. Finish must
// follow Apply.
func (b *Bottleneck) PrepareWith(s spec.Bottleneck, who Subscribers, held Holding) (*Change, error) {
	if who.Layout == nil {
		return b.Prepare(s, held)
	}
	held.Queued = 0
	c, err := b.Prepare(withoutQueue(s), held)
	if err != nil {
		return nil, err
	}
	t, d := b.sharedTree.Load(), tree.Description{Layout: who.Layout, Direction: who.Direction, Port: s, Parsed: c.linkDepth}
	if t == nil {
		t, err = tree.New(&b.env, d, b.hashSeed)
	} else {
		c.reload, err = t.Prepare(d)
	}
	c.useTree(t)
	return c, err
}

// takeQueue is the part of Apply that gives the old discipline's packets to the new one.
func (b *Bottleneck) takeQueue(old *stages) {
	b.sharedTree.Store(b.tree)
	b.UseNAT(b.nat)
	if b.tree == nil || b.tree != old.tree {
		b.move(old.store, b.store)
	}
}

// Finish gives the circuits their part of a change that was applied. It runs in the
// goroutine that prepared it, and calls asOwner for one brief step after another.
func (b *Bottleneck) Finish(c *Change, asOwner tree.AsOwner) {
	if c.reload == nil {
		return
	}
	b.Tree().Reload(c.reload, func(step func(time.Duration)) {
		asOwner(func(now time.Duration) {
			step(now)
			b.queued = b.tree.Len()
		})
	})
}

// Tree returns the tree of circuits, or nil. Any goroutine may call it.
func (b *Bottleneck) Tree() *tree.Tree { return b.sharedTree.Load() }

// EnqueueClassified is Enqueue for frames from another worker, which gave
// them and m to the tree's Classify if there was a tree.
func (b *Bottleneck) EnqueueClassified(now time.Duration, frames []frame.Frame, m tree.Matches) {
	if b.tree == nil {
		b.Enqueue(now, frames)
		return
	}
	if !b.busy() {
		b.tokens.Fill(now, false)
	}
	b.offered += uint64(len(frames))
	for batch := range slices.Chunk(frames, qdisc.MaxBatch) {
		b.admit(now, batch, m)
		m.Advance(len(batch))
	}
}

// admit offers a batch to the tree. What need not wait in it goes to the device queue, as
// in bypass.
func (b *Bottleneck) admit(now time.Duration, batch []frame.Frame, m tree.Matches) {
	var room tree.Bypass
	if b.tokens.Open() && b.tree.Uncontended(now) {
		room = tree.Bypass{Link: &b.tokens, Frames: BypassFrames - b.device.Len(), Bytes: b.tokens.Allowance() - b.device.Bytes(), Parsed: b.linkDepth != packet.Unparsed}
	}
	passed := b.tree.Admit(now, batch, m, room)
	b.device.Push(now, passed, frame.TotalLen(passed))
	b.queued = b.tree.Len()
	b.feedDevice(now)
}

// busy reports whether frames wait for the token bucket. Those that a tree holds back do not.
func (b *Bottleneck) busy() bool {
	return b.backlog() > 0 && (b.tree == nil || b.backlog() > b.queued || b.tree.Ready())
}

// serveTree moves frames from the tree through the token bucket.
func (b *Bottleneck) serveTree(now time.Duration, out []frame.Frame) (n, bytes int) {
	bytes, arrived := b.tree.Serve(now, out, &b.tokens)
	b.queued = b.tree.Len()
	b.sojourn.addEach(now, arrived)
	return len(arrived), bytes
}
