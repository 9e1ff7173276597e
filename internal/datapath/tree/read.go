package tree

import (
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/subscriber"
)

// readStep is how many classes the owner copies at a time.
const readStep = 2048

// Counts is what a class has done on one port.
type Counts struct {
	Packets, Bytes, Drops, Marked uint64 // sent, and so on, since the start
	Queued                        uint64
	Sojourn                       time.Duration // the sum over Packets

	// These cover about the last second.
	BitsPerSecond float64
	RecentPackets uint64
	RecentSojourn time.Duration // their sum
}

// Add adds other to c.
func (c *Counts) Add(other *Counts) {
	c.Packets, c.Bytes, c.Drops, c.Marked = c.Packets+other.Packets, c.Bytes+other.Bytes, c.Drops+other.Drops, c.Marked+other.Marked
	c.Queued, c.Sojourn = c.Queued+other.Queued, c.Sojourn+other.Sojourn
	c.BitsPerSecond += other.BitsPerSecond
	c.RecentPackets, c.RecentSojourn = c.RecentPackets+other.RecentPackets, c.RecentSojourn+other.RecentSojourn
}

// Reading is one port's tree at about one moment. Its slices go by the places in Tree.
type Reading struct {
	Tree      *subscriber.Tree
	Direction subscriber.Direction
	Rate      aqm.Rate // the port's
	Minimums  Minimums

	Circuits, Nodes []Counts // nil if the tree is not running. A node's include all below it.
	Unmatched       Counts
	Busiest         []Talker // of the default class
}

// Read copies the counts, in steps that are each brief.
func (t *Tree) Read(asOwner AsOwner) *Reading {
	p, l := t.plan, t.plan.Layout
	r := &Reading{Tree: l.Tree, Direction: p.Direction, Rate: p.Port.Rate, Minimums: p.minimums, Circuits: make([]Counts, 0, len(l.circuits))}
	// The owner writes only to memory that we have touched, so that it takes no page fault.
	step := slices.Repeat([]Counts{{}}, min(readStep, len(l.circuits)))
	for slots := range slices.Chunk(l.circuits, readStep) {
		asOwner(func(now time.Duration) {
			for i, s := range slots {
				step[i] = t.counts(now, s)
			}
		})
		r.Circuits = append(r.Circuits, step[:len(slots)]...)
	}
	busy, at := new(talkers), time.Duration(0)
	asOwner(func(now time.Duration) { r.Unmatched, *busy, at = t.counts(now, unmatchedSlot), *t.talkers, now })
	r.Busiest, r.Nodes = busy.busiest(at), sumNodes(l.Tree, func(i int) *Counts { return &r.Circuits[i] })
	for i := range p.carried {
		r.Nodes[i].Add(&p.carried[i])
	}
	return r
}

func (t *Tree) counts(now time.Duration, s slot) Counts {
	c := &t.classes[s]
	start := t.meters[s].start(c.Epoch, epochOf(now), c.Sent)
	return Counts{
		Packets: c.Sent.Packets, Bytes: c.Sent.Bytes, Drops: c.Drops, Marked: c.Marked, Queued: uint64(c.Len()), Sojourn: c.Sent.Sojourn,
		BitsPerSecond: float64(c.Sent.Bytes-start.Bytes) * (8e9 / float64(window(now))),
		RecentPackets: c.Sent.Packets - start.Packets, RecentSojourn: c.Sent.Sojourn - start.Sojourn,
	}
}

// sumNodes adds up the counts of the circuits below each node.
func sumNodes(t *subscriber.Tree, circuit func(i int) *Counts) []Counts {
	sums := make([]Counts, len(t.Nodes)+1) // by a parent + 1
	for i := range t.Circuits {
		sums[t.Circuits[i].Parent+1].Add(circuit(i))
	}
	for i, n := range slices.Backward(t.Nodes) {
		sums[n.Parent+1].Add(&sums[i+1])
	}
	return sums[1:]
}

// carry returns what each node of next must add to its circuits' counts, to go on from
// its own. The sums wrap where a node gains more than it loses.
func (t *Tree) carry(next *Layout, asOwner AsOwner) []Counts {
	old := t.plan.Layout
	if len(next.nodes) == 0 {
		return nil
	}
	r, bySlot, none := t.Read(asOwner), make([]*Counts, next.slots), new(Counts)
	for i := range bySlot {
		bySlot[i] = none
	}
	for i, s := range old.circuits {
		bySlot[s] = &r.Circuits[i]
	}
	for i, s := range old.nodes {
		bySlot[s] = &r.Nodes[i]
	}
	carried := sumNodes(next.Tree, func(i int) *Counts { return bySlot[next.circuits[i]] })
	for i, sum := range carried {
		had := bySlot[next.nodes[i]]
		carried[i] = Counts{Packets: had.Packets - sum.Packets, Bytes: had.Bytes - sum.Bytes, Drops: had.Drops - sum.Drops, Marked: had.Marked - sum.Marked}
	}
	return carried
}
