package forward

import (
	"sync/atomic"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
)

// MaxGroups is how many distinct next hops a View has room for.
const MaxGroups = 1 << 17

// Groups gives the meaning of the values in the tables. Entry 0 is for no route. An
// entry that has been set is never nil again.
type Groups [MaxGroups]atomic.Pointer[NextHopGroup]

func (g *Groups) of(value fib.Value) *NextHopGroup { return g[value%MaxGroups].Load() }

// NextHopGroup is where a route leads. If Action is Transmit, a packet takes one of
// Adjacencies. The stages forward only by a group that NewGroup made.
type NextHopGroup struct {
	first Adjacency // a copy, which saves most packets a load; it must stay the first field
	needs needs
	ports uint64 // for uRPF: anyPort, and the portBit of each adjacency

	Action      Action
	Adjacencies []Adjacency
	// Unicast says that a route leads off the machine, whichever way it is taken.
	Unicast bool

	// buckets has, by a flow hash's top bits, the first adjacency that the flow may take.
	buckets [1 << bucketBits]uint8
}

const bucketBits = 6

// needs is a set of the stages that only some routes need.
type needs uint8

const (
	needsECMP needs = 1 << iota
	needsNeighbour
)

const anyPort = 1

// portBit is 0 from port 63 on, so strict uRPF makes exceptions of those ports' packets.
func portBit(port int) uint64 { return anyPort << (1 + port) }

// Adjacency is one next hop of a route.
type Adjacency struct {
	Gateway  *Neighbour // nil if the destination is on the link
	Source   MAC
	MTU      uint32
	Decision Decision // Transmit, or how the kernel is to take it
	Weight   uint32

	upTo    uint32 // the highest flow hash that takes this adjacency
	longest uint32 // the longest frame that the stages may send by it; 0 for none
	// firstWord, exclusive-ored with a ready neighbour's state, is a frame's first eight bytes.
	firstWord uint64
}

// NewGroup returns a group that shares flows among adjacencies by their weights.
func NewGroup(adjacencies []Adjacency) *NextHopGroup {
	t := &NextHopGroup{Action: Transmit, Adjacencies: adjacencies, Unicast: true, ports: anyPort}
	var total, sum uint64
	for _, a := range adjacencies {
		total += uint64(a.Weight)
	}
	for i := range adjacencies {
		a := &adjacencies[i]
		sum += uint64(a.Weight)
		a.upTo, a.longest = uint32(sum<<32/total-1), 0
		a.firstWord = uint64(a.Source)<<48 ^ ready
		if a.Decision.Action() != PuntNonPort {
			t.ports |= portBit(a.Decision.Port())
		}
		if a.Decision.Action() == Transmit {
			a.longest = min(a.MTU, 1<<20) + packet.EthernetSize
			if a.Gateway == nil {
				t.needs |= needsNeighbour
			}
		}
	}
	t.first = adjacencies[0]
	if len(adjacencies) > 1 {
		t.needs |= needsECMP
	}
	for bucket, i := 0, 0; bucket < len(t.buckets); bucket++ {
		for i < 255 && uint32(bucket)<<(32-bucketBits) > adjacencies[i].upTo {
			i++
		}
		t.buckets[bucket] = uint8(i)
	}
	return t
}

// path returns the adjacency that a flow takes. The loop seldom turns, so its branch is predicted.
func (t *NextHopGroup) path(hash uint32) *Adjacency {
	i := int(t.buckets[hash>>(32-bucketBits)])
	for hash > t.Adjacencies[i].upTo {
		i++
	}
	return &t.Adjacencies[i]
}

// refuse returns the decision of a group whose Action is not Transmit. A route
// that drops is a blackhole.
func (t *NextHopGroup) refuse(in int) Decision {
	if t.Action == Drop {
		return Dropped(drop.For.Blackhole)
	}
	return t.Action.To(in)
}
