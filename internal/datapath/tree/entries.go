package tree

import "github.com/weir-router/weir/internal/datapath/qdisc"

// This file moves entries between the wheel and the nodes' lists.

// mostWoken bounds the entries that one call of wake moves.
const mostWoken = 2 * qdisc.MaxBatch

// wakeCircuit gives a circuit that was idle an entry. That starts in debt by the first packet,
// so a light circuit gains nothing by never having two. A lone packet needs only the better band.
func (t *Tree) wakeCircuit(w qdisc.Woken) {
	c := t.circuit(w.Leaf)
	if c.Share < 1 { // what squeezed it may have passed
		if c.Share *= 1 + float32(max(t.now-t.catchUp-c.maxClock, 0))*(1/shareWindow); c.Share > 1 {
			c.Share = 1
		}
	}
	c.minClock, c.maxClock = max(c.minClock, t.now-t.burst), max(c.maxClock, t.now-t.burst)
	missing := c.bands() &^ c.held
	if missing == bothBands && c.minClock < t.horizon {
		missing = 1 << guaranteed
	}
	t.issue(w.Leaf, c, missing, 1-w.Length)
}

// issue gives a circuit entries in some bands, in which it must have none.
func (t *Tree) issue(s slot, c *circuit, bands uint8, deficit int32) {
	c.held |= bands
	for b := range band(2) {
		if bands>>b&1 != 0 {
			t.file(entry{entryID(s, c.standing, b), c.parent, t.weightOf(s, c, b), deficit}, c.due(b))
		}
	}
}

func (t *Tree) weightOf(s slot, c *circuit, b band) weight {
	switch {
	case b == guaranteed:
		return c.min.weight()
	case t.equal:
		return 1
	case s == unmatchedSlot:
		return t.unmatchedWeight
	}
	return c.max.weight()
}

// nodeEntry returns a node's entry. In the guaranteed band it weighs as much as the minimums
// that wait in it, so idle circuits count for nothing.
func (t *Tree) nodeEntry(s slot, n *node, b band, deficit int32) entry {
	e := entry{entryID(s, n.standing, b) | isNode, n.parent, n.rate, deficit}
	if b == guaranteed {
		e.weight = weight(max(min(n.rounds[b].weights, uint64(n.rate)), 1))
	} else if t.equal {
		e.weight = 1
	}
	return e
}

// file puts an entry in the wheel until it is due, or else at the end of its parent's list.
func (t *Tree) file(e entry, due instant) {
	if due < t.horizon {
		t.enlist(e)
		return
	}
	e.deficit = min(e.deficit, 0)
	t.chunks.push(t.wheel.listFor(t.now.tick(), due.tick()), e)
}

// refile is file for an entry that has been picked. One whose turn was cut short goes on with it.
func (t *Tree) refile(e entry, due instant) {
	if e.deficit <= 0 || due >= t.horizon {
		t.file(e, due)
		return
	}
	r := &t.nodes[e.parent].rounds[e.band()]
	t.chunks.pushFront(&r.list, e)
	r.weights += uint64(e.weight)
}

// enlist adds an entry to its parent's list, and sees that the parent has one too.
func (t *Tree) enlist(e entry) {
	n, b := &t.nodes[e.parent], e.band()
	if !n.inUse { // so the entry is void
		return
	}
	r := &n.rounds[b]
	t.chunks.push(&r.list, e)
	r.weights += uint64(e.weight)
	if n.held>>b&1 == 0 {
		if n.held == 0 {
			n.clock = max(n.clock, t.now-t.burst)
		}
		n.held |= 1 << b
		t.file(t.nodeEntry(e.parent, n, b, e.deficit), n.clock)
	}
}

// wake moves entries that are due from the wheel to their parents' lists.
func (t *Tree) wake() {
	for left := mostWoken; left > 0 && t.wheel.earliest <= t.now.tick(); {
		l := &t.wheel.lists[uint(t.wheel.earliest)%wheelTicks]
		for ; left > 0 && l.length > 0; left-- {
			t.enlist(t.chunks.pop(l))
		}
		if l.length == 0 {
			t.wheel.vacate()
		}
	}
}

// withinMinimum reports whether a circuit's minimum would send one more packet within
// reserveTime. Where the minimums that wait at a node are more than it has, each counts for less.
// So these packets together are never more than the port sends in that time.
func (t *Tree) withinMinimum(s slot) bool {
	c := t.circuit(s)
	if c.min == 0 {
		return false
	}
	wait := float32(c.min.of((c.Len() + 1) * qdisc.FullFrame))
	for at := c.parent; wait <= float32(reserveTime); at = t.nodes[at].parent {
		n := &t.nodes[at]
		if at == rootSlot {
			return wait*max(float32(n.rounds[guaranteed].weights+t.elsewhere(guaranteed))/float32(n.rate), 1) <= float32(reserveTime)
		}
		wait *= max(float32(n.rounds[guaranteed].weights)/float32(n.rate), 1)
	}
	return false
}
