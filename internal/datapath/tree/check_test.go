package tree

import (
	"fmt"
	"math/bits"
)

// check fails the test unless every frame is accounted for and the tree's invariants hold.
// Only this file reads the scheduler's insides.
func (r *rig) check() {
	r.t.Helper()
	if dropped, held := int(r.env.Drops.Total()), len(r.inUse)-len(r.spare); r.offered != r.sent+dropped+r.Len() || held != r.Len() {
		r.t.Fatalf("at %v: offered %d, sent %d, dropped %d, waiting %d, and %d frames are in use", r.now, r.offered, r.sent, dropped, r.Len(), held)
	}
	c := checker{Tree: r.Tree, nodes: r.nodes[:r.layout.nodeSlots], entries: map[uint32]bool{}}
	c.checkWheel()
	c.checkLists()
	c.checkChunks()
	c.checkClasses()
	if c.fault != "" {
		r.t.Fatalf("at %v: %s", r.now, c.fault)
	}
}

type checker struct {
	*Tree
	nodes       []node
	entries     map[uint32]bool // the IDs of those that are not void
	chunksInUse uint32
	fault       string // the first
}

func (c *checker) fail(format string, args ...any) {
	if c.fault == "" {
		c.fault = fmt.Sprintf(format, args...)
	}
}

// walk visits a list's entries, and checks that each which is not void is its class's only one.
func (c *checker) walk(l list, visit func(entry)) {
	for at, left := l.head, l.length; left > 0; left-- {
		e := c.chunks.entries[at]
		if visit(e); !c.isVoid(e) {
			parent, held := c.circuit(e.slot()).parent, c.circuit(e.slot()).held
			if e.id&isNode != 0 {
				parent, held = c.nodes[e.slot()].parent, c.nodes[e.slot()].held
			}
			if c.entries[e.id] || e.parent != parent || held>>e.band()&1 == 0 || e.weight == 0 {
				c.fail("entry %+v is a second one (%v), or does not suit a class under %d that holds %b", e, c.entries[e.id], parent, held)
			}
			c.entries[e.id] = true
		}
		if left == 1 && at != l.tail {
			c.fail("list %+v ends at %d", l, at)
		}
		if at++; at%chunk == 0 || left == 1 {
			c.chunksInUse++
			at = c.chunks.entries[(at-1)&^(chunk-1)].id + 1
		}
	}
}

// checkWheel sees that the bitmaps and the earliest tick describe the lists.
func (c *checker) checkWheel() {
	w, earliest := &c.wheel, noTick
	for word, set := range w.occupied {
		if (set != 0) != (w.summary[word/64]>>(word%64)&1 != 0) {
			c.fail("the wheel's summary is wrong about word %d", word)
		}
		for ; set != 0; set &= set - 1 {
			i := word*64 + bits.TrailingZeros64(set)
			if w.lists[i].length == 0 || w.earliest == noTick {
				c.fail("tick %d is marked, with %d entries; the earliest is %d", i, w.lists[i].length, w.earliest)
			}
			earliest = min(earliest, w.earliest+tick((uint(i)-uint(w.earliest))%wheelTicks))
			c.walk(w.lists[i], func(entry) {})
		}
	}
	if earliest != w.earliest {
		c.fail("the wheel's first entry is in tick %d, not %d", earliest, w.earliest)
	}
}

func (c *checker) checkLists() {
	for s := range c.nodes {
		for b, r := range c.nodes[s].rounds {
			var weights uint64
			c.walk(r.list, func(e entry) {
				if weights += uint64(e.weight); int(e.parent) != s || int(e.band()) != b {
					c.fail("entry %+v is in band %d of node %d", e, b, s)
				}
			})
			if weights != r.weights || r.turnsLeft > r.length {
				c.fail("band %d of node %d has %+v, and its entries weigh %d", b, s, r, weights)
			}
		}
	}
}

func (c *checker) checkChunks() {
	all, free := c.chunks.used/chunk, uint32(0)
	for at := c.chunks.free; at != 0 && free <= all; at = c.chunks.entries[at].id {
		free++
	}
	if c.chunksInUse+free != all {
		c.fail("of %d chunks, %d are in lists and %d are free", all, c.chunksInUse, free)
	}
}

// checkClasses sees that a class has the entries that it believes it has, and that entries lead
// from each packet to the wheel or the root.
func (c *checker) checkClasses() {
	holds := func(s slot, of standing, kind uint32) {
		for b := range band(2) {
			if of.held>>b&1 != 0 && !c.entries[entryID(s, of, b)|kind] {
				c.fail("slot %d (a node: %v) has lost its entry in band %d", s, kind != 0, b)
			}
		}
	}
	for s := firstNode; int(s) < len(c.nodes); s++ {
		n := &c.nodes[s]
		if !n.inUse {
			continue
		}
		holds(s, n.standing, isNode)
		for b, r := range n.rounds {
			if r.length > 0 && n.held>>b&1 == 0 {
				c.fail("node %d has children waiting in band %d, and no entry", s, b)
			}
		}
		for at, steps := s, 0; at != rootSlot; at, steps = c.nodes[at].parent, steps+1 {
			if !c.nodes[at].inUse || steps > len(c.nodes) {
				c.fail("node %d does not lead to the root", s)
				break
			}
		}
	}
	packets := 0
	for s := unmatchedSlot; s < c.circuits; s++ {
		q := c.circuit(s)
		holds(s, q.standing, 0)
		if packets += q.Len(); q.Len() > 0 && (q.held&q.bands() == 0 || !c.nodes[q.parent].inUse) {
			c.fail("circuit %d has %d packets, and no way to send them", s, q.Len())
		}
		if q.Profile != 0 && !(q.Share > 0 && q.Share <= 1) {
			c.fail("circuit %d has a share of %v", s, q.Share)
		}
	}
	if packets != c.Len() {
		c.fail("the circuits have %d packets, and the tree %d", packets, c.Len())
	}
}
