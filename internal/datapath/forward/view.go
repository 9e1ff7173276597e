package forward

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet/drop"
)

// MaxGroups is how many distinct next hops a View has room for.
const MaxGroups = 1 << 17

// View is the kernel's forwarding state as workers read it. Its fields are fixed
// once it is published; what they point to changes atomically.
type View struct {
	V4, V6     *fib.Table
	Groups     *Groups
	Neighbours *Neighbours
	Ports      []Port

	// own has a mark for the hash of each of the machine's IPv4 addresses, so
	// that few packets need a look-up to show that their source is not forged.
	own [4096]byte
}

// Groups gives the meaning of the values in the tables. Entry 0 is for no route.
type Groups [MaxGroups]atomic.Pointer[NextHopGroup]

// ownHash hashes an address that was read little-endian.
func ownHash(address uint32) uint32 { return address * ownMultiplier >> ownShift }

const ownMultiplier, ownShift = 0x5bd1e995, 20

// MAC is a link address in the low 48 bits, its first byte lowest.
type MAC uint64

const macMask = 1<<48 - 1

// MACOf converts a six-byte address.
func MACOf(address net.HardwareAddr) MAC {
	var b [8]byte
	copy(b[:6], address)
	return MAC(binary.LittleEndian.Uint64(b[:]))
}

// AddOwn records one of the machine's addresses.
func (v *View) AddOwn(address netip.Addr) {
	if address.Is4() {
		v.own[ownHash(le.Uint32(address.AsSlice()))] = 1
	}
}

// RPF is a setting of rp_filter.
type RPF uint8

// The settings, by the kernel's numbers.
const (
	NoRPF RPF = iota
	Strict
	Loose
)

// Port is what matters about the port that a packet comes in by.
type Port struct {
	MAC                MAC
	Forward4, Forward6 bool
	RPF                RPF
	AcceptLocal        bool
}

// NextHopGroup is where a route leads. If Action is Transmit, a packet takes one of Adjacencies.
type NextHopGroup struct {
	// Only is the next hop of a route that has just one, a gateway on a port. That is
	// the usual case, and keeping it here saves a load. Otherwise its MTU is 0.
	Only        Adjacency
	Action      Action
	Adjacencies []Adjacency
	// Unicast says that a route leads off the machine, whichever way it is taken.
	Unicast bool
}

// refuse returns the decision of a group whose Action is not Transmit. A route
// that drops is a blackhole.
func (t *NextHopGroup) refuse(in int) Decision {
	if t.Action == Drop {
		return Dropped(drop.For.Blackhole)
	}
	return t.Action.To(in)
}

// NewGroup returns a group that shares flows among adjacencies by their weights.
func NewGroup(adjacencies []Adjacency) *NextHopGroup {
	t := &NextHopGroup{Action: Transmit, Adjacencies: adjacencies, Unicast: true}
	var total, sum uint64
	for _, p := range adjacencies {
		total += uint64(p.Weight)
	}
	for i := range adjacencies {
		sum += uint64(adjacencies[i].Weight)
		adjacencies[i].upTo = uint32(sum<<32/total - 1)
	}
	if len(adjacencies) == 1 && adjacencies[0].Gateway != nil && adjacencies[0].Decision.Action() == Transmit {
		t.Only = adjacencies[0]
	}
	return t
}

// Adjacency is one next hop of a route.
type Adjacency struct {
	Gateway  *Neighbour // nil if the destination is on the link
	Source   MAC
	MTU      uint32
	Decision Decision // Transmit, or how the kernel is to take it
	Weight   uint32
	upTo     uint32 // the highest flow hash that takes this adjacency
}
