package tree

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/passive"
	"github.com/weir-router/weir/internal/datapath/qdisc"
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

	TCP passive.Counts
}

// Add adds other to c.
func (c *Counts) Add(other *Counts) {
	c.Packets, c.Bytes, c.Drops, c.Marked = c.Packets+other.Packets, c.Bytes+other.Bytes, c.Drops+other.Drops, c.Marked+other.Marked
	c.Queued, c.Sojourn = c.Queued+other.Queued, c.Sojourn+other.Sojourn
	c.BitsPerSecond += other.BitsPerSecond
	c.RecentPackets, c.RecentSojourn = c.RecentPackets+other.RecentPackets, c.RecentSojourn+other.RecentSojourn
	c.TCP.Add(&other.TCP)
}

// Talker is an address of the default class, and what it has sent or received lately.
type Talker struct {
	Address       netip.Addr // not valid for frames that are not IP
	BitsPerSecond float64
}

// Reading is one port's tree at about one moment. Its slices go by the places in Tree.
type Reading struct {
	Tree      *subscriber.Tree
	Direction subscriber.Direction
	Rate      aqm.Rate // the port's

	Circuits, Nodes []Counts // nil if the tree is not running. A node's include all below it.
	Unmatched       Counts
	Busiest         []Talker       // of the default class
	Flows           []passive.Flow // of one circuit, after ReadFlows

	shards []shardOwner
}

// shardOwner is a tree that a reading is of.
type shardOwner struct {
	*Tree
	asOwner AsOwner
}

// Add adds the reading of another shard of the port. The default class is in the first.
func (r *Reading) Add(other *Reading) {
	for i := range r.Circuits {
		r.Circuits[i].Add(&other.Circuits[i])
	}
	for i := range r.Nodes {
		r.Nodes[i].Add(&other.Nodes[i])
	}
	r.Unmatched.Add(&other.Unmatched)
	r.shards = append(r.shards, other.shards...)
}

// Read copies the counts, in steps that are each brief.
func (t *Tree) Read(asOwner AsOwner) *Reading {
	r := t.read(asOwner)
	if r.Tree.HasSpares {
		by := new(borrowers)
		asOwner(func(time.Duration) { *by = *t.borrowers })
		r.foldSpares(by)
	}
	slices.SortFunc(r.Busiest, func(a, b Talker) int { return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond) })
	return r
}

// read is Read with the spare circuits as any others.
func (t *Tree) read(asOwner AsOwner) *Reading {
	p, l := t.plan, t.plan.Layout
	r := &Reading{Tree: l.Tree, Direction: p.Direction, Rate: p.Port.Rate, Circuits: make([]Counts, 0, len(l.circuits)), shards: []shardOwner{{t, asOwner}}}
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
	usage, at, control := new(qdisc.Usage), time.Duration(0), Counts{}
	asOwner(func(now time.Duration) {
		r.Unmatched, control, *usage, at = t.counts(now, unmatchedSlot), t.counts(now, controlSlot), t.usage, now
	})
	r.Unmatched.Add(&control)
	usage.EachAddress(at, func(p qdisc.Party, rate float64) { r.Busiest = append(r.Busiest, Talker{p.Source, rate}) })
	r.Nodes = sumNodes(l.Tree, func(i int) *Counts { return &r.Circuits[i] })
	for i := range p.carried {
		r.Nodes[i].Add(&p.carried[i])
	}
	return r
}

func (t *Tree) counts(now time.Duration, s slot) Counts {
	c := t.circuit(s)
	sent, start := t.meters[s].total(c, now), t.meters[s].windowStart(c, now)
	drops, marked := t.leaves.Losses(s)
	return Counts{
		Packets: sent.packets, Bytes: sent.bytes, Drops: drops, Marked: marked, Queued: uint64(c.Len()), Sojourn: sent.sojourn,
		BitsPerSecond: 8 * float64(sent.bytes-start.bytes) / max(now-start.at, 1).Seconds(),
		RecentPackets: sent.packets - start.packets, RecentSojourn: sent.sojourn - start.sojourn,
		TCP: t.watcher.Read(now, s),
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
	r := t.read(asOwner)
	bySlot := func(slots []slot, counts []Counts, used slot) []*Counts {
		all := slices.Repeat([]*Counts{{}}, int(used))
		for i, s := range slots {
			all[s] = &counts[i]
		}
		return all
	}
	circuits, nodes := bySlot(old.circuits, r.Circuits, next.circuitSlots), bySlot(old.nodes, r.Nodes, next.nodeSlots)
	carried := sumNodes(next.Tree, func(i int) *Counts { return circuits[next.circuits[i]] })
	for i, sum := range carried {
		had := nodes[next.nodes[i]]
		carried[i] = Counts{Packets: had.Packets - sum.Packets, Bytes: had.Bytes - sum.Bytes, Drops: had.Drops - sum.Drops, Marked: had.Marked - sum.Marked}
		carried[i].TCP = passive.Counts{Segments: had.TCP.Segments - sum.TCP.Segments, Retransmits: had.TCP.Retransmits - sum.TCP.Retransmits}
	}
	return carried
}
