// Package tree holds each subscriber to a plan. It is the discipline of a port that has
// subscribers: a tree of classes, with nodes inside and circuits at the leaves.
//
//	classify ─▶ a circuit's queue ─▶ its parent's round robin ─▶ … ─▶ the port's token bucket
//	                              ╰─ the wheel, while it is ahead of its rate ─╯
//
// A packet whose way is clear bypasses all between the first and the last of those.
//
// A class with packets is in its parent's list or asleep in the wheel, and one without is
// in neither, so it takes no time. The circuits that are below their minimum are served
// first, wherever they are in the tree. Each node splits what is left equally among its
// children. Every maximum holds throughout.
package tree

import (
	"runtime"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/nat"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Tree is a [qdisc.Qdisc], except that it may hold packets back. It belongs to one goroutine,
// its owner. One other at a time, the controller, may call Prepare, Reload and Read.
type Tree struct {
	_ cacheline.Pad
	// Any worker reads these.
	classifier atomic.Pointer[classifier]
	nat        atomic.Pointer[nat.Table]
	memory     *frame.Memory
	seed       uint64

	plan *plan // the controller's
	_    cacheline.Pad

	*tables
	limits
	profiles     []*qdisc.Profile
	now, horizon instant // a class is due if its clock is before the horizon, which ends the present tick
	leaves       qdisc.Leaves
	out          output
	talkers      *talkers

	slots        [qdisc.MaxBatch]fib.Value
	passed, rest [qdisc.MaxBatch]frame.Frame
	woken        [MaxServed]ticket
	fetched      uint64 // keeps the compiler from leaving out the reads of fetch.go
	wheel        wheel
	_            cacheline.Pad
}

// limits is what follows from the port's settings.
type limits struct {
	// How far a class's clock for its maximum may fall behind the time:
	burst   instant // while it is idle
	catchUp instant // while it waits

	quantum int32 // of the root
}

// New returns an empty tree. seed keys the flow hash.
func New(env *qdisc.Env, d Description, seed uint64) (*Tree, error) {
	tables, mapping, err := reserveTables()
	if err != nil {
		return nil, err
	}
	t := &Tree{
		tables: tables, memory: env.Memory, seed: seed, plan: &plan{Description: Description{Layout: &Layout{}}},
		leaves: qdisc.Leaves{Env: env}, talkers: new(talkers), wheel: wheel{earliest: noTick},
	}
	runtime.AddCleanup(t, func(m []byte) { _ = unix.Munmap(m) }, mapping) // it fails only for a bad address
	first, err := t.Prepare(d)
	if err != nil {
		return nil, err
	}
	t.Reload(first, func(f func(time.Duration)) { f(0) })
	return t, nil
}

// UseNAT sets the table of translated flows, or with nil removes it.
func (t *Tree) UseNAT(table *nat.Table) { t.nat.Store(table) }

// Enqueue implements [qdisc.Qdisc]. Admit is faster.
func (t *Tree) Enqueue(now time.Duration, frames []frame.Frame) {
	t.Admit(now, frames, Matches{}, Bypass{})
}

// Admit offers up to a batch of frames. It returns those that need not wait, as far as there
// is room for them; the slice is valid until the next call. There may be room only while the
// tree is Uncontended. m is what Classify was given, or zero.
func (t *Tree) Admit(now time.Duration, frames []frame.Frame, m Matches, room Bypass) (passed []frame.Frame) {
	t.setTime(now)
	c := t.classifier.Load()
	parsed := true
	switch {
	case m.table != nil && t.recall(c, m, len(frames)):
	case room.Parsed:
		t.classify(c, frames, &t.slots)
	default:
		t.lookUp(c, frames, &t.slots)
		parsed = false
	}
	t.fetchClasses(t.slots[:len(frames)])
	if room.Frames > 0 {
		passed, frames = t.bypass(frames, room)
	}
	if !parsed {
		t.parse(c, frames)
	}
	t.enqueue(now, frames)
	return passed
}

// enqueue offers parsed frames whose classes are in t.slots.
func (t *Tree) enqueue(now time.Duration, frames []frame.Frame) {
	slots := t.slots[:len(frames)]
	t.fetchQueues(frames, slots)
	for i, f := range frames {
		s := slot(slots[i])
		c := &t.classes[s]
		idle := c.Len() == 0
		t.leaves.Enqueue(now, &c.Leaf, t.profiles[c.profile], s, f)
		if (idle || c.bands&^c.held != 0) && c.Len() > 0 {
			t.arrived(s, c, idle)
		}
	}
	t.leaves.Flush()
}

// Restore implements [qdisc.Store].
func (t *Tree) Restore(arrived time.Duration, frames []frame.Frame) {
	t.classify(t.classifier.Load(), frames, &t.slots)
	for i, f := range frames {
		s := slot(t.slots[i])
		c := &t.classes[s]
		idle := c.Len() == 0
		t.leaves.Restore(arrived, &c.Leaf, t.profiles[c.profile], s, f)
		if c.Len() > 0 {
			t.arrived(s, c, idle)
		}
	}
	t.leaves.Flush()
}

// Dequeue implements [qdisc.Qdisc], a frame at a time. Serve is faster.
func (t *Tree) Dequeue(now time.Duration, out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, arrived time.Duration) {
	bytes, times := t.Serve(now, out[:1], tokens)
	if len(times) == 0 {
		return 0, 0, 0
	}
	return 1, bytes, times[0]
}

// Remove implements [qdisc.Store].
func (t *Tree) Remove(out []frame.Frame) (n int, arrived time.Duration) {
	for t.Len() > 0 {
		for b := range band(2) {
			if c := t.first(rootSlot, b); c != nil {
				out[0], arrived = t.leaves.Remove(t.time(), &c.Leaf, t.profiles[c.profile])
				return 1, arrived
			}
		}
		for _, k := range t.woken[:t.wheel.take(&t.links, noTick-1, t.woken[:1])] {
			t.enlist(&t.classes[k.slot()], k) // before its time, which serve would notice
		}
	}
	return 0, 0
}

// first returns the first circuit with a packet among those that are listed below a node.
func (t *Tree) first(node slot, b band) *class {
	for l := &t.lists[node][b]; l.head != 0; {
		k := l.head
		c := &t.classes[k.slot()]
		switch {
		case c.parent != node:
		case c.isNode():
			if leaf := t.first(k.slot(), b); leaf != nil {
				return leaf
			}
		case c.Len() > 0:
			return c
		}
		l.head = t.links[k]
		t.place(k)
	}
	return nil
}

// Len implements [qdisc.Store].
func (t *Tree) Len() int { return t.leaves.Len() }

// Bytes implements [qdisc.Qdisc].
func (t *Tree) Bytes() int { return t.leaves.Bytes() }

// Depth implements [qdisc.Qdisc]. A tree does its own parsing.
func (t *Tree) Depth() packet.Depth { return packet.Unparsed }

// Trim implements [qdisc.Qdisc]. A tree has no parent to call it.
func (t *Tree) Trim(time.Duration) { panic("tree: a tree cannot be another discipline's child") }

// Inherit implements [qdisc.Qdisc]. It takes nothing from another discipline.
func (t *Tree) Inherit(now time.Duration, _ qdisc.Qdisc) { t.setTime(now) }

// Average implements [qdisc.Qdisc].
func (t *Tree) Average(time.Duration) float64 { return float64(t.Len()) }

// Rank implements [qdisc.Qdisc]. Read tells who is busy.
func (t *Tree) Rank(time.Duration, *qdisc.Ranking) {}
