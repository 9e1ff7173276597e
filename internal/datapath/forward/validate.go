package forward

import (
	"math"
	"math/bits"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// headers is what validate learns of a vector's packets.
//
// A packet is valid if it is for the port, whole, between ordinary addresses, and has
// time to live, no options, room for two ports and, in IPv4, a right checksum. Any other
// is an exception.
type headers struct {
	ipv4, ipv6 uint64 // the sets of valid packets

	// lengths has each frame's length without padding, or exception.
	lengths [vectorSize]uint32
	// The addresses of valid IPv4 packets, and 0 for the others.
	sources, destinations [vectorSize]uint32
	// The four bytes after a valid IPv4 packet's header.
	ports [vectorSize]uint32
	// middles has each valid packet's eight bytes from middle on, as they are to leave.
	middles [vectorSize]uint64
}

// middle is where the eight bytes start that hold all that a router changes in either
// IP header: the time to live and the checksum, or the hop limit.
const middle = 18

// exception is a length that fits no adjacency.
const exception = math.MaxUint32

const (
	// The EtherType and the header's first byte, read little-endian.
	start4, startMask4 = 0x45_00_08, 0xff_ff_ff
	start6, startMask6 = 0x60_dd_86, 0xf0_ff_ff

	// A header's sum is the same in either byte order, and is right if it is a
	// multiple of 0xffff. Such a number times the inverse of 0xffff, modulo
	// 2^64, is at most mostMultiples.
	inverseOfOnes = 0xfffefffefffeffff
	mostMultiples = 0x0001000100010001
)

// ordinary4 reports whether an address's first byte rules out martians, multicast and broadcast.
func ordinary4(first byte) bool { return first-1 < 223 && first != 127 }

// ordinary6 reports whether it rules out ::/16, link-local addresses and multicast.
func ordinary6(first byte) bool { return first-1 < 0xfd }

// validateGo is the twin of validateAVX2.
func (v *headers) validateGo(memory frame.Base, frames []frame.Frame, port *Port, own *addressFilter) {
	v.ipv4, v.ipv6 = 0, 0
	for i, f := range frames[:min(len(frames), vectorSize)] {
		h := memory.Head(f)
		v.lengths[i], v.sources[i], v.destinations[i] = exception, 0, 0
		switch start := le.Uint32(h[12:]); {
		case MAC(le.Uint64(h[:])&macMask) != port.MAC:
		case start&startMask4 == start4 && port.Forward4:
			length, source := int(be.Uint16(h[length4:]))+packet.EthernetSize, be.Uint32(h[source4:])
			total, carry := bits.Add64(le.Uint64(h[14:]), le.Uint64(h[source4:]), 0)
			total, carry = bits.Add64(total, uint64(le.Uint32(h[ttl4:])), carry)
			if (total+carry)*inverseOfOnes <= mostMultiples && h[ttl4] > 1 && length >= ports4+4 && length <= f.Len() &&
				ordinary4(h[source4]) && ordinary4(h[destination4]) && !own.mayHold(source) && be.Uint32(h[ports4:]) != dhcpReply {
				v.ipv4 |= 1 << (i % vectorSize)
				v.lengths[i], v.sources[i], v.destinations[i] = uint32(length), source, be.Uint32(h[destination4:])
				v.ports[i] = le.Uint32(h[ports4:])
				v.middles[i] = uint64(le.Uint32(h[middle:])) | uint64(decrementTTL(le.Uint32(h[ttl4:])))<<32
			}
		case start&startMask6 == start6 && port.Forward6:
			length := int(be.Uint16(h[length6:])) + ports6
			if length >= ports6+4 && length <= f.Len() && h[next6] != hopByHop && h[hopLimit6] > 1 && ordinary6(h[source6]) && ordinary6(h[destination6]) {
				v.ipv6 |= 1 << (i % vectorSize)
				v.lengths[i], v.middles[i] = uint32(length), le.Uint64(h[middle:])-1<<(8*(hopLimit6-middle))
			}
		}
	}
}

// addressFilter is a Bloom filter of IPv4 addresses. Each part has 256 bits, so that
// it fits in a vector register, and is indexed by its own byte of one hash.
type addressFilter [3][8]uint32

const filterMultiplier = 0x5bd1e995

func (f *addressFilter) add(address uint32) {
	for part := range f {
		bit := uint8(address * filterMultiplier >> (24 - 8*part))
		f[part][bit/32] |= 1 << 31 >> (bit % 32)
	}
}

func (f *addressFilter) mayHold(address uint32) bool {
	hash := address * filterMultiplier
	a, b, c := uint8(hash>>24), uint8(hash>>16), uint8(hash>>8)
	return int32(f[0][a/32]<<(a%32)) < 0 && int32(f[1][b/32]<<(b%32)&(f[2][c/32]<<(c%32))) < 0
}
