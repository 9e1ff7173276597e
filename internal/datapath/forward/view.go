package forward

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/weir-router/weir/internal/datapath/fib"
)

// View is the kernel's forwarding state as workers read it. Its fields are fixed
// once it is published; what they point to changes atomically.
type View struct {
	V4, V6     *fib.Table
	Groups     *Groups
	Neighbours *Neighbours
	Ports      []Port

	// own has the machine's IPv4 addresses, so that few packets need a look-up to
	// show that their source is not forged.
	own addressFilter
}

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
		v.own.add(be.Uint32(address.AsSlice()))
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
