// Package tree decides which of a port's managed queues sends next. With subscribers it holds
// each to a plan: nodes are the links that they share, and circuits are the leaves. A port
// without subscribers is a tree of one leaf.
//
//	classify ─▶ a circuit's queue ─▶ its parent's round robin ─▶ … ─▶ the port's token bucket
//	                              ╰─ the wheel, while it is ahead of its rate ─╯
//
// A class is a circuit or a node. One with packets has an entry in its parent's list, or
// asleep in the wheel. One without has none, so it takes no time. The circuits that are below
// their minimum are served first, wherever they are in the tree, and if a node cannot carry
// them all they share it in proportion to their minimums. Each node splits what is left in
// proportion to its children's maximums, or equally. Every maximum holds throughout.
//
// Serving works on batches, in three stages. It picks some circuits from the entries alone,
// prefetches their queues, and then visits them and settles what they sent with the nodes.
// A packet whose way is clear bypasses all of that.
package tree

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/passive"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/mapped"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Tree belongs to one goroutine, its owner. One other at a time, the controller, may call
// Prepare, Reload and Read.
type Tree struct {
	_ cacheline.Pad
	// Any worker reads these.
	classifier atomic.Pointer[classifier]
	memory     *frame.Memory
	seed       uint64

	plan *plan // the controller's
	_    cacheline.Pad

	limits
	now, horizon instant // a class is due if its clock is before the horizon, which ends the present tick
	env          *qdisc.Env
	nodes        []node
	meters       []meter // by circuit
	chunks       chunks
	emptying     slot // where Remove left off
	leaves       *qdisc.Leaves
	batch
	wheel  wheel
	leases [2]lease // by band

	usage  qdisc.Usage // of the default class
	ranker qdisc.Ranker
	random decision.Random // for its samples

	// These two are nil on a port without subscribers.
	watcher   *passive.Watcher
	borrowers *borrowers

	prefetcher cacheline.Prefetcher
	_          cacheline.Pad
}

// New returns an empty tree. seed keys the flow hash.
func New(env *qdisc.Env, d Description, seed uint64) (*Tree, error) {
	t := &Tree{memory: env.Memory, seed: seed, env: env, leaves: new(qdisc.Leaves), wheel: wheel{earliest: noTick}}
	t.plan = &plan{Description: Description{Subscribers: Subscribers{Layout: &Layout{}}}, profiles: new(profileSet)}
	first, err := newPlan(d, t.plan)
	if err != nil {
		return nil, err
	}
	// Subscribers' tables are reserved whole, so that nothing moves in a reload. Only the pages
	// that are written take memory. There is room for void entries beside each class's two.
	slots, flows, entries := maxSlots, mostFlows, 8*maxSlots
	if d.Layout == nil {
		slots, flows, entries = int(firstCircuit), qdisc.TableSize(first.profiles.flows), 16*chunk
	}
	err = errors.Join(t.leaves.Init(env, slots, flows), mapped.Own(t, &t.nodes, slots), mapped.Own(t, &t.meters, slots),
		mapped.Own(t, &t.chunks.entries, entries), mapped.Own(t, &t.wheel.lists, wheelTicks))
	if err != nil {
		return nil, fmt.Errorf("reserving memory for the queues: %w", err)
	}
	if d.Layout != nil {
		t.watch(d.Subscribers)
		t.borrowers = new(borrowers)
	}
	t.leaves.Seed(d.Port.Seed)
	t.leaves.Entitled = t.withinMinimum
	t.Reload(t.changeTo(first), func(step func(time.Duration)) { step(0) })
	return t, nil
}

// HasSubscribers reports whether the tree is more than a port's one leaf.
func (t *Tree) HasSubscribers() bool { return t.classifier.Load().prefixes != nil }

// SetTime tells a tree the time, which Restore and Remove are not given.
func (t *Tree) SetTime(now time.Duration) {
	t.now = instant(now) << instantShift
	t.horizon = instant(t.now.tick()+1) << tickShift
}

func (t *Tree) time() time.Duration { return time.Duration(t.now >> instantShift) }

// Len implements [qdisc.Store].
func (t *Tree) Len() int { return t.leaves.Len() }

// Admit offers up to a batch of frames. It charges and returns those that need not wait, as
// far as room and the link allow. That slice is valid until the next call.
func (t *Tree) Admit(now time.Duration, frames []frame.Frame, link *shaper.Bucket, room int) (passed []frame.Frame, bytes int) {
	c := t.classifier.Load()
	t.lookUp(c, frames, &t.slots)
	return t.admit(now, c, frames, false, link, room)
}

// AdmitClassified is Admit for frames that another worker may have given to Classify.
func (t *Tree) AdmitClassified(now time.Duration, frames []frame.Frame, link *shaper.Bucket, room int) (passed []frame.Frame, bytes int) {
	c := t.classifier.Load()
	if !t.recall(c, frames) {
		return t.Admit(now, frames, link, room)
	}
	return t.admit(now, c, frames, true, link, room)
}

// admit takes frames whose circuits are in t.slots.
func (t *Tree) admit(now time.Duration, c *classifier, frames []frame.Frame, parsed bool, link *shaper.Bucket, room int) (passed []frame.Frame, bytes int) {
	t.SetTime(now)
	if c.spare != nil {
		t.lendSpares(c, frames)
	}
	if t.watcher != nil {
		t.watcher.Arrived(now, frames, t.slots[:])
	}
	if t.sharing.of != nil {
		t.shareBuffer()
	}
	if room > 0 && link.Open() && t.Next() > now {
		if !parsed && c.least != packet.Unparsed {
			t.parse(c, frames, t.slots[:])
			parsed = true
		}
		passed, frames, bytes = t.bypass(c, frames, parsed, link, room)
	}
	if !parsed {
		t.parse(c, frames, t.slots[:])
	}
	for _, w := range t.leaves.Enqueue(now, frames, t.slots[:len(frames)]) {
		t.wakeCircuit(w)
	}
	return passed, bytes
}

// Restore implements [qdisc.Store].
func (t *Tree) Restore(arrived time.Duration, frames []frame.Frame) {
	c := t.classifier.Load()
	t.lookUp(c, frames, &t.slots)
	if c.spare != nil {
		t.lendSpares(c, frames)
	}
	t.parse(c, frames, t.slots[:])
	for i, f := range frames {
		s := t.slots[i]
		if t.leaves.Restore(arrived, s, f); t.circuit(s).Len() == 1 {
			t.wakeCircuit(qdisc.Woken{Leaf: s, Length: int32(f.Len())})
		}
	}
}

// Remove implements [qdisc.Store]. The entries stay, and are dropped in their turns.
func (t *Tree) Remove(out []frame.Frame) (n int, arrived time.Duration) {
	if t.Len() == 0 {
		return 0, 0
	}
	for t.circuit(t.emptying).Len() == 0 {
		t.emptying = (t.emptying + 1) % t.circuits
	}
	out[0] = t.leaves.Remove(t.time(), t.emptying)
	t.publish()
	return 1, t.memory.Meta(out[0]).Arrived
}

// Next returns when Serve may next give a frame.
func (t *Tree) Next() time.Duration {
	next := shaper.Never
	if t.wheel.earliest != noTick {
		next = time.Duration(t.wheel.earliest) << (tickShift - instantShift)
	}
	for b := range t.leases {
		switch from := t.leases[b].from; {
		case t.nodes[rootSlot].rounds[b].length == 0:
		case from <= t.now:
			return 0
		default:
			next = min(next, time.Duration(from>>instantShift)+1)
		}
	}
	return next
}

// Average returns RED's average on a port without subscribers, and otherwise Len.
func (t *Tree) Average(now time.Duration) float64 {
	if t.curve == nil {
		return float64(t.Len())
	}
	return t.curve.Average(decision.REDOf(t.leaves.SharedState(unmatchedSlot)), now, t.Len())
}

// Rank names the busiest flows or hosts of a port without subscribers, if it isolates them.
func (t *Tree) Rank(now time.Duration, busiest *qdisc.Ranking) {
	if !t.HasSubscribers() {
		t.leaves.Rank(&t.usage, &t.ranker, now, unmatchedSlot, busiest)
	}
}
