package tree

import (
	"net/netip"
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

// With a plan for unlisted addresses, the tree ends in spare circuits, and the owner lends
// one to each such address. An address has a few to choose from. If all those are in use
// it shares one, so that no number of addresses escapes.
const (
	spareChoices = 8
	// spareKept is how long an address keeps its circuit without a packet.
	spareKept = 2 * time.Second
)

// borrowers says who has each spare circuit.
type borrowers [subscriber.SpareCircuits]struct {
	address [16]byte
	until   time.Duration
}

// spare returns the slots of the spare circuits, if there are any.
func (l *Layout) spare() []slot {
	if !l.HasSpares {
		return nil
	}
	return l.circuits[len(l.circuits)-subscriber.SpareCircuits:]
}

// lendSpares moves frames of the default class, in t.slots, to their addresses' spare circuits. So
// it does with control traffic that could carry data beyond the link.
func (t *Tree) lendSpares(c *classifier, frames []frame.Frame) {
	for i, f := range frames {
		if s := t.slots[uint8(i)]; s != unmatchedSlot && (s != controlSlot || !packet.FindIPInHead(t.memory, f).Routable()) {
			continue
		}
		// What goes to a group is for no one subscriber.
		if address, isIP := netip.AddrFromSlice(t.address(c, f)); isIP && (c.direction == subscriber.Up || !address.IsMulticast()) {
			t.slots[uint8(i)] = c.spare[t.spareOf(c, address.As16())]
		}
	}
}

func (t *Tree) spareOf(c *classifier, address [16]byte) int {
	hash := int((uint64(packet.HostID(address[:])) ^ t.seed) * 0x9e3779b97f4a7c15 >> 40)
	first, now, free := hash%len(t.borrowers)&^(spareChoices-1), t.time(), -1
	for i := first; i < first+spareChoices; i++ {
		if b := &t.borrowers[i]; b.address == address {
			b.until = now + spareKept
			return i
		} else if free < 0 && b.until <= now && t.circuit(c.spare[i]).Len() == 0 {
			free = i
		}
	}
	if free < 0 {
		return hash % len(t.borrowers)
	}
	t.borrowers[free].address, t.borrowers[free].until = address, now+spareKept
	return free
}

// foldSpares counts the spare circuits with the default class, and leaves the reading with the files' own.
func (r *Reading) foldSpares(by *borrowers) {
	listed := *r.Tree
	circuits, nodes := len(listed.Circuits)-len(by), len(listed.Nodes)-1
	for i := range by {
		if rate := r.Circuits[circuits+i].BitsPerSecond; rate > 0 {
			r.Busiest = append(r.Busiest, Talker{netip.AddrFrom16(by[i].address).Unmap(), rate})
		}
	}
	r.Unmatched.Add(&r.Nodes[nodes])
	listed.Circuits, listed.Nodes, listed.HasSpares = listed.Circuits[:circuits], listed.Nodes[:nodes], false
	r.Tree, r.Circuits, r.Nodes = &listed, r.Circuits[:circuits], r.Nodes[:nodes]
}
