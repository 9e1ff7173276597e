package tree

import (
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/mapped"
	"github.com/weir-router/weir/internal/packet/frame"
)

// stepWork is how many classes, packets and entries one step of a reload deals with.
const stepWork = 512

// AsOwner runs its argument as a tree's owner, with the time, and then returns.
type AsOwner = func(func(now time.Duration))

// Change is a new description for a tree, with all its memory and tables.
type Change struct {
	plan    *plan
	tasks   []task // those that are left
	started bool
	purging [2]uint32 // by band: the entries that the first task has yet to look at, plus 1

	during, final *classifier
}

// task is a part of a reload. They are made in this order, so that whatever a class is under
// is ready before it, and there is never a cycle.
type task struct {
	kind taskKind
	slot slot
}

type taskKind uint8

const (
	setNode      taskKind = iota // each after its parent
	setCircuit                   // first those that are new
	reclassify                   // then packets are matched the new way
	evictCircuit                 // the circuits that go, and after them those that change
	purgeNode                    // the nodes that have lost a child or that go, each before its parent
)

// Prepare does the slow part of a reload. It returns nil if the description needs a new tree.
// Subscribers' layout must follow from the tree's present one, in the same direction.
func (t *Tree) Prepare(d Description) (*Change, error) {
	isPort := t.plan.Layout == portLayout
	if isPort != (d.Layout == nil) {
		return nil, nil
	}
	p, err := newPlan(d, t.plan)
	if err != nil || isPort && p.profiles.flows > p.flows {
		return nil, err
	}
	return t.changeTo(p), nil
}

func (t *Tree) changeTo(p *plan) *Change {
	old := t.plan
	c := &Change{plan: p, final: newClassifier(p, p.profiles.depth), during: newClassifier(p, max(p.profiles.depth, old.profiles.depth))}
	if old.flows == 0 {
		t.leaves.UseFlows(p.flows)
	}
	if p.Layout != old.Layout || old.profiles.flows == 0 {
		t.leaves.Populate(len(p.leaves), min(p.profiles.flows, 1)*p.flows)
		mapped.Populate(t.meters[:len(p.leaves)])
	}
	if t.watcher != nil {
		t.watcher.Grow(len(p.leaves))
	}
	was := func(settings []setting, s slot) (before setting) {
		if int(s) < len(settings) {
			before = settings[s]
		}
		return before
	}
	lostChild := make([]bool, len(p.nodes))
	for _, s := range slices.Concat([]slot{rootSlot}, p.Layout.nodes) {
		if before := was(old.nodes, s); p.nodes[s].inUse && p.nodes[s] != before {
			c.tasks, lostChild[before.parent] = append(c.tasks, task{setNode, s}), lostChild[before.parent] || before.inUse
		}
	}
	var evicted, changed []task
	for i, next := range p.leaves {
		s, before := slot(i), was(old.leaves, slot(i))
		reweighed := next.inUse && (p.equal != old.equal || s == unmatchedSlot && p.unmatchedWeight != old.unmatchedWeight)
		switch {
		case next == before && !reweighed:
		case !before.inUse:
			c.tasks = append(c.tasks, task{setCircuit, s})
		case next.inUse:
			changed, lostChild[before.parent] = append(changed, task{setCircuit, s}), true
		default:
			evicted, lostChild[before.parent] = append(evicted, task{evictCircuit, s}), true
		}
	}
	c.tasks = slices.Concat(c.tasks, []task{{kind: reclassify}}, evicted, changed)
	for _, s := range slices.Backward(slices.Concat([]slot{rootSlot}, old.Layout.nodes)) {
		if before := was(old.nodes, s); before.inUse && (lostChild[s] || !p.nodes[s].inUse) {
			c.tasks, lostChild[before.parent] = append(c.tasks, task{purgeNode, s}), lostChild[before.parent] || !p.nodes[s].inUse
		}
	}
	return c
}

// Reload makes a prepared change, in steps that are each brief. Between them the tree
// works as usual. Circuits keep their packets, state and counts. The packets of one that
// is removed go to the class that now has their address.
func (t *Tree) Reload(c *Change, asOwner AsOwner) {
	if c.plan.Layout == t.plan.Layout {
		c.plan.carried = t.plan.carried
	} else if t.plan.leaves != nil {
		c.plan.carried = t.carry(c.plan.Layout, asOwner)
	}
	for done := false; !done; {
		asOwner(func(now time.Duration) { done = t.Step(now, c) })
	}
}

// Step takes a step of Reload as the owner, and reports whether that was the last.
func (t *Tree) Step(now time.Duration, c *Change) (done bool) {
	t.SetTime(now)
	p := c.plan
	if !c.started {
		if p.Port.Seed != t.plan.Port.Seed {
			t.leaves.Seed(p.Port.Seed)
		}
		t.limits, t.leaves.Profiles, t.leaves.Buffer, t.leaves.Reserve = p.limits, p.profiles.all, p.buffer, p.reserve
		t.leaves.Scattered, t.leaves.Borrowing, c.started = len(p.leaves)+p.profiles.flows >= manyLines, p.profiles.flows > 0, true
		t.publish()
	}
	for work := 0; len(c.tasks) > 0 && work < stepWork; work++ {
		switch s := c.tasks[0].slot; c.tasks[0].kind {
		case setNode:
			t.setNode(s, p.nodes[s])
		case setCircuit:
			work += t.setCircuit(s, p.leaves[s])
		case reclassify:
			t.classifier.Store(c.during)
		case evictCircuit:
			if t.evict(s) {
				continue
			}
		case purgeNode:
			if t.purge(s, p.nodes[s].inUse, &c.purging) {
				continue
			}
		}
		c.tasks = c.tasks[1:]
	}
	if len(c.tasks) > 0 {
		return false
	}
	t.classifier.Store(c.final)
	t.plan = p
	return true
}

func (t *Tree) setNode(s slot, next setting) {
	n := &t.nodes[s]
	if !n.inUse {
		*n = node{standing: n.standing}
	}
	n.clock, n.max, n.rate, n.parent, n.inUse = t.repriced(n.clock, n.max, next.max), next.max, next.max.weight(), next.parent, true
	if s == rootSlot {
		n.held = bothBands // so that it is never given an entry
		return
	}
	n.disown()
	for b := range band(2) {
		if n.rounds[b].length > 0 {
			n.held |= 1 << b
			t.file(t.nodeEntry(s, n, b, 0), n.clock)
		}
	}
}

// setCircuit returns how many packets it had to move.
func (t *Tree) setCircuit(s slot, next setting) (moved int) {
	c := t.circuit(s)
	if c.Profile == 0 {
		t.leaves.Reset(s)
		if t.watcher != nil {
			t.watcher.Reset(s)
		}
		*c, t.meters[s] = circuit{Leaf: qdisc.Leaf{Share: 1, Profile: next.profile}, standing: c.standing}, meter{}
	}
	moved = t.leaves.Adopt(t.time(), s, next.profile, func(f frame.Frame) {
		t.rest[0], t.slots[0] = f, s
		t.parse(t.classifier.Load(), t.rest[:1], t.slots[:])
	})
	c.minClock, c.maxClock = t.repriced(c.minClock, c.min, next.min), t.repriced(c.maxClock, c.max, next.max)
	c.min, c.max, c.parent = next.min, next.max, next.parent
	if c.disown(); c.Len() > 0 {
		t.issue(s, c, c.bands(), 0)
	}
	return moved
}

// repriced returns a clock whose debt is repaid at a new rate.
func (t *Tree) repriced(clock instant, from, to timePerByte) instant {
	if clock <= t.now || from == 0 {
		return min(clock, t.now)
	}
	return t.now + instant(float64(clock-t.now)*to.instants()/from.instants())
}

// evict moves a packet of a circuit that goes to its new class, and reports whether there was one.
func (t *Tree) evict(s slot) bool {
	c := t.circuit(s)
	if c.Len() == 0 {
		c.Profile = 0
		c.disown()
		return false
	}
	t.rest[0] = t.leaves.Remove(t.time(), s)
	t.Restore(t.memory.Meta(t.rest[0]).Arrived, t.rest[:1])
	return true
}

// purge takes a node's first entry and puts it last unless it is void, so that void entries
// cannot gather in a list that is never served. It reports whether there was one left to look at.
func (t *Tree) purge(s slot, stays bool, left *[2]uint32) bool {
	n := &t.nodes[s]
	if left[guaranteed] == 0 {
		if !stays {
			n.inUse = false
			n.disown()
		}
		*left = [2]uint32{n.rounds[guaranteed].length + 1, n.rounds[excess].length + 1}
	}
	for b := range band(2) {
		r := &n.rounds[b]
		if left[b] == 1 || r.length == 0 {
			continue
		}
		left[b]--
		r.turnsLeft = 0 // or a void entry's turn would fall to one that the round was not sized for
		e := t.chunks.pop(&r.list)
		if t.isVoid(e) {
			r.weights -= uint64(e.weight)
		} else {
			t.chunks.push(&r.list, e)
		}
		return true
	}
	*left = [2]uint32{}
	return false
}

func (t *Tree) isVoid(e entry) bool {
	if e.id&isNode != 0 {
		return t.nodes[e.slot()].generation != e.generation()
	}
	return t.circuit(e.slot()).generation != e.generation()
}
