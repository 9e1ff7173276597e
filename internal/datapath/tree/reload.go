package tree

import (
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

// stepWork is how many classes and packets one step of a reload deals with.
const stepWork = 512

// AsOwner runs its argument as a tree's owner, with the time, and then returns.
type AsOwner = func(func(now time.Duration))

// Change is a new description for a tree, with all its memory and tables.
type Change struct {
	plan *plan
	pool *qdisc.FlowPool // or nil

	// The slots whose settings change. First the new ones and the nodes are made ready,
	// each after its parent. Then packets are classified the new way, and the rest follow:
	// circuits that go, circuits that stay, and nodes that go, each before its parent.
	before, after []slot
	during, final *classifier
}

// Prepare does the slow part of a reload. The layout must follow from the tree's present
// one, and the direction must be the same.
func (t *Tree) Prepare(d Description) (*Change, error) {
	old := t.plan
	p, err := newPlan(d, old)
	if err != nil {
		return nil, err
	}
	c := &Change{plan: p, final: newClassifier(d.Layout.prefixes, d.Direction, p.profiles.depth)}
	c.during = c.final
	if old.profiles != nil && old.profiles.depth > p.profiles.depth {
		c.during = newClassifier(d.Layout.prefixes, d.Direction, old.profiles.depth)
	}
	if p.pooled && !old.pooled {
		if c.pool, err = qdisc.NewFlowPool(2*Buffer(d.Port), d.Direction == subscriber.Up, t.seed); err != nil {
			return nil, err
		}
	}

	if len(p.settings) >= manySlots {
		t.preferHugePages()
	}
	// The owner has never seen the slots past the old plan's, so their page faults are ours.
	for s := slot(len(old.settings)); s < slot(len(p.settings)); s++ {
		t.classes[s], t.meters[s], t.links[ticketOf(s, 0)] = class{setting: p.settings[s]}, meter{}, 0
		if t.classes[s].isNode() {
			t.lists[s] = [2]list{}
		}
	}
	for _, s := range d.Layout.nodes {
		if int(s) < len(old.settings) && p.settings[s].bands != 0 && p.settings[s] != old.settings[s] {
			c.before = append(c.before, s)
		}
	}
	var changed []slot
	for i, was := range old.settings {
		switch s, next := slot(i), p.settings[i]; {
		case next == was, next.bands != 0 && next.profile == 0:
		case was.bands == 0:
			c.before = append(c.before, s)
		case next.bands != 0:
			changed = append(changed, s)
		case was.profile != 0:
			c.after = append(c.after, s)
		}
	}
	c.after = append(c.after, changed...)
	for _, s := range slices.Backward(old.Layout.nodes) {
		if old.settings[s].bands != 0 && p.settings[s].bands == 0 {
			c.after = append(c.after, s)
		}
	}
	return c, nil
}

// Reload makes a prepared change, in steps that are each brief. Between them the tree
// works as usual. Circuits keep their packets, state and counts. The packets of one that
// is removed go to the class that now has their address.
func (t *Tree) Reload(c *Change, asOwner AsOwner) {
	p := c.plan
	if t.plan.settings != nil {
		p.carried = t.carry(p.Layout, asOwner)
	}
	limits, buffer := p.limits(), Buffer(p.Port)
	asOwner(func(time.Duration) {
		t.profiles, t.limits, t.leaves.Buffer = p.profiles.all, limits, buffer
		if c.pool != nil {
			t.leaves.Pool = c.pool
		}
	})
	for left := c.before; len(left) > 0; {
		asOwner(func(now time.Duration) { left = t.step(now, p, left) })
	}
	for left, first := c.after, true; first || len(left) > 0; first = false {
		asOwner(func(now time.Duration) {
			t.classifier.Store(c.during)
			left = t.step(now, p, left)
		})
	}
	t.classifier.Store(c.final)
	t.plan = p
}

// step gives the first of some slots their new settings, and returns the rest.
func (t *Tree) step(now time.Duration, p *plan, slots []slot) []slot {
	t.setTime(now)
	for work := 0; len(slots) > 0 && work < stepWork; work++ {
		s, next := slots[0], p.settings[slots[0]]
		switch c := &t.classes[s]; {
		case next.bands != 0:
			work += t.set(s, c, next)
		case t.evict(s, c):
			continue
		default:
			c.bands = 0
		}
		slots = slots[1:]
	}
	return slots
}

// evict finds another place for one of the things in a class that goes, and reports
// whether there was any: a circuit's packet, or a ticket in a node's list.
func (t *Tree) evict(s slot, c *class) bool {
	if c.Len() > 0 {
		f, arrived := t.leaves.Remove(t.time(), &c.Leaf, t.profiles[c.profile])
		t.out.frames[0] = f
		t.Restore(arrived, t.out.frames[:1])
		return true
	}
	for b := range band(2) {
		if l := &t.lists[s][b]; c.isNode() && l.head != 0 {
			k := l.head
			l.head = t.links[k]
			t.place(k)
			return true
		}
	}
	return false
}

// set gives a class a setting, and returns how many packets it had to move.
func (t *Tree) set(s slot, c *class, next setting) (moved int) {
	next.held = c.held // even a slot that was not in use may have a ticket still on its way
	if c.bands == 0 {
		*c, t.meters[s] = class{setting: next}, meter{}
		return 0
	}
	c.minClock, c.maxClock = t.repriced(c.minClock, c.minPace, next.minPace), t.repriced(c.maxClock, c.maxPace, next.maxPace)
	from, to := t.profiles[c.profile], t.profiles[next.profile]
	c.setting = next
	if from != to {
		moved = t.requeue(s, c, from, to)
	}
	if c.Len() > 0 {
		t.arrived(s, c, false)
	}
	return moved
}

// repriced returns a clock whose debt is repaid at a new pace.
func (t *Tree) repriced(clock instant, from, to pace) instant {
	if clock <= t.now || from == 0 || from == to {
		return clock
	}
	return t.now + instant(float64(clock-t.now)*float64(to)/float64(from))
}

// requeue gives a circuit another profile, and returns how many packets it had to move.
func (t *Tree) requeue(s slot, c *class, from, to *qdisc.Profile) (moved int) {
	var head, tail frame.Frame
	for ; c.Len() > 0 && !to.Fits(from); moved++ {
		f, _ := t.leaves.Remove(t.time(), &c.Leaf, from)
		if moved == 0 {
			head = f
		} else {
			t.memory.Meta(tail).Next = f
		}
		tail = f
	}
	c.Adopt(to, from)
	for range moved {
		one, meta := t.out.frames[:1], *t.memory.Meta(head)
		one[0], head = head, meta.Next
		t.parse(t.classifier.Load(), one)
		t.leaves.Restore(meta.Arrived, &c.Leaf, to, s, one[0])
	}
	t.leaves.Flush()
	return moved
}
