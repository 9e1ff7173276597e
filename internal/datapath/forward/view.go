package forward

import (
	"encoding/binary"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/weir-router/weir/internal/datapath/fib"
)

// MaxTargets is how many distinct next hops a View has room for.
const MaxTargets = 1 << 17

// View is the kernel's forwarding state as workers read it. Its fields are fixed
// once it is published; what they point to changes atomically.
type View struct {
	V4, V6     *fib.Table
	Targets    *Targets
	Neighbours *Neighbours
	Ports      []Port

	// own has a mark for the hash of each of the machine's IPv4 addresses, so
	// that few packets need a look-up to show that their source is not forged.
	own [4096]byte
}

// Targets gives the meaning of the values in the tables. Entry 0 is for no route.
type Targets [MaxTargets]atomic.Pointer[Target]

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

// Filter is a setting of rp_filter.
type Filter uint8

// The settings, by the kernel's numbers.
const (
	NoFilter Filter = iota
	Strict
	Loose
)

// Port is what matters about the port that a packet comes in by.
type Port struct {
	MAC                MAC
	Forward4, Forward6 bool
	Filter             Filter
	AcceptLocal        bool
}

// Target is where a route leads. If Way is Out, a packet takes one of Paths.
type Target struct {
	// Only is the path of a route with one path, by a gateway on a port. That is
	// the usual case, and keeping it here saves a load. Otherwise its MTU is 0.
	Only  Path
	Way   Way
	Paths []Path
	// Unicast says that a route leads off the machine, whichever way it is taken.
	Unicast bool
}

// NewTarget returns a target that shares flows among paths by their weights.
func NewTarget(paths []Path) *Target {
	t := &Target{Way: Out, Paths: paths, Unicast: true}
	var total, sum uint64
	for _, p := range paths {
		total += uint64(p.Weight)
	}
	for i := range paths {
		sum += uint64(paths[i].Weight)
		paths[i].upTo = uint32(sum<<32/total - 1)
	}
	if len(paths) == 1 && paths[0].Gateway != nil && paths[0].Exit.Way() == Out {
		t.Only = paths[0]
	}
	return t
}

// Path is one next hop of a route.
type Path struct {
	Gateway *Neighbour // nil if the destination is on the link
	Source  MAC
	MTU     uint32
	Exit    Exit // Out, or how the kernel is to take it
	Weight  uint32
	upTo    uint32 // the highest flow hash that takes this path
}
