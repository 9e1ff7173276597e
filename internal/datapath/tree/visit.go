package tree

import (
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// minCatchUp is how much of its minimum a circuit may make good after it had to wait.
	minCatchUp = 250 * millisecond
	// shareWindow is the time over which a circuit's share of its rate is measured.
	shareWindow = float32(100 * millisecond)
)

// visitAll serves the circuits that were picked, a step at a time, until the output is full.
func (t *Tree) visitAll(b band) {
	for at := t.leaves.FirstStep(); at < t.picked; at += qdisc.Step {
		if t.leaves.Scattered {
			t.prefetchVisits(at)
		}
		if at < 0 {
			continue
		}
		picks, first := t.picks[at:min(at+qdisc.Step, t.picked)], t.leaves.Out.N
		visits := t.allow(picks, b)
		made := t.leaves.Dequeue(visits)
		t.charge(picks, visits[:made], b, first)
		if made < len(visits) {
			for i := t.picked - 1; i >= at+made; i-- {
				t.refile(t.picks[i].entry, 0)
			}
			t.wants = at + made + (at+made)/4 + 1
			return
		}
	}
	t.wants = min(2*t.wants, len(t.picks))
}

// allow returns a visit for each pick, with as much of its grant as the circuit's clocks allow.
func (t *Tree) allow(picks []picked, b band) []qdisc.Visit {
	visits := t.visits[:len(picks)]
	for i := range picks {
		p := &picks[i]
		c, budget, owed := t.circuit(p.slot()), 0, int(p.deficit)
		if c.generation == p.generation() && c.due(b) < t.horizon {
			if c.Share >= 1 { // it has not been kept waiting by its parents, so it is the worker that is late
				owed = 0
			}
			p.clock = t.caughtUp(c.maxClock, c.max, t.catchUp, owed)
			budget = c.max.within(t.horizon-p.clock, p.grant)
			if b == guaranteed && c.Len() > 0 {
				c.minClock = t.caughtUp(c.minClock, c.min, minCatchUp, 0)
				budget = c.min.within(t.horizon-c.minClock, budget)
			}
		}
		visits[i] = qdisc.Visit{Leaf: p.slot(), Budget: int32(budget)}
	}
	return visits
}

// charge moves the clocks of the circuits that were visited, and files them again. Their
// frames are in the output from first on.
func (t *Tree) charge(picks []picked, visits []qdisc.Visit, b band, first int) {
	for i := range visits {
		v, e := &visits[i], picks[i].entry
		c, parent := t.circuit(v.Leaf), &t.nodes[e.parent]
		if c.generation != e.generation() {
			continue
		}
		if v.Packets > 0 {
			t.count(v.Leaf, c, int(v.Packets), int(v.Bytes), v.Sojourn)
			if v.Leaf == unmatchedSlot || t.watcher.Watches(v.Leaf) {
				t.inspect(v.Leaf, t.leaves.Out.Frames[first:][:v.Packets])
			}
			if clock, took := picks[i].clock, c.max.of(int(v.Cost)); c.max != 0 {
				if b == guaranteed {
					c.minClock += c.min.of(int(v.Cost))
				}
				if clock != c.maxClock || c.Share < 1 {
					t.measureShare(c, v.Cost, took, clock-c.maxClock)
				}
				c.maxClock = clock + took
			}
			first, e.deficit, parent.spent = first+int(v.Packets), e.deficit-v.Cost, parent.spent+int(v.Cost)
		}
		switch due := c.due(b); {
		case c.Len() == 0:
			c.held &^= 1 << (b % 2)
			continue
		case e.deficit <= 0 && due < t.horizon: // as refile would, since the parent is known to have an entry
			r := &parent.rounds[b%2]
			t.chunks.push(&r.list, e)
			r.weights += uint64(e.weight)
		default:
			t.refile(e, due)
		}
		if c.held != c.bands() {
			t.issue(v.Leaf, c, c.bands()&^c.held, 0)
		}
	}
}

// inspect shows the frames that have left a circuit to those who measure it.
func (t *Tree) inspect(s slot, frames []frame.Frame) {
	if t.watcher.Watches(s) {
		t.watcher.Left(t.time(), frames, s)
	}
	if s == unmatchedSlot {
		t.sample(t.classifier.Load(), frames, true)
	}
}

// measureShare follows the part of its rate that a circuit really gets, so that its queue's
// thresholds stand for the same delay when it is squeezed. lost is the time for which it had
// packets, sent none, and may not catch up.
func (t *Tree) measureShare(c *circuit, cost int32, took, lost instant) {
	elapsed, busy := float32(took+lost), float32(cost)*t.leaves.Profiles[c.Profile].TimePerByte()*(1<<instantShift)
	if busy < float32(took) { // the profile's rate is rounded
		busy = float32(took)
	}
	share := c.Share + (busy-c.Share*elapsed)*(1/shareWindow)
	if elapsed > shareWindow {
		share = busy / elapsed
	}
	switch {
	case share < c.Share/2: // one stall must not pass for a squeeze
		c.Share = max(c.Share/2, 1e-6)
	case share > 1 || share > 0.99 && lost == 0:
		c.Share = 1
	default:
		c.Share = share
	}
}
