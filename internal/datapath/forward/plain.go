package forward

import (
	"math/bits"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// The two loops here carry nearly all of a busy router's packets. Each stops at
// the first frame that is not the common case, so neither holds a call. On
// amd64 they are the twins of plain_amd64.s.

// plain is what the loops read.
type plain struct {
	memory   frame.Base
	root     *fib.Root4
	groups   *Groups
	own      *[4096]byte
	mac      MAC
	fallback fib.Value
}

// oddOctet marks the first bytes of the address blocks that hold martians,
// multicast and broadcast.
var oddOctet = func() (odd [256]byte) {
	for i := range odd {
		if i == 0 || i == 127 || i >= 224 {
			odd[i] = 1
		}
	}
	return odd
}()

const (
	// A header's sum is the same in either byte order, and is right if it is a
	// multiple of 0xffff. Such a number times the inverse of 0xffff, modulo
	// 2^64, is at most mostMultiples.
	inverseOfOnes = 0xfffefffefffeffff
	mostMultiples = 0x0001000100010001

	// plainStart is the EtherType and first byte of IPv4 without options, read
	// little-endian and moved up a byte.
	plainStart = 0x45_00_08_00
)

// countPlainGo returns how many frames, from the first, are plain IPv4: for this
// port, whole, without options, with a right checksum and time to live, and
// between ordinary addresses.
func countPlainGo(p *plain, frames []frame.Frame) int {
	for i, f := range frames {
		h := p.memory.Head(f)
		addresses, middle, size := le.Uint64(h[source4:]), le.Uint32(h[ttl4:]), int(be.Uint16(h[length4:]))
		total, carry := bits.Add64(le.Uint64(h[14:]), addresses, 0)
		total, carry = bits.Add64(total, uint64(middle), carry)
		if MAC(le.Uint64(h[:])&macMask) != p.mac || le.Uint32(h[12:])<<8 != plainStart ||
			(total+carry)*inverseOfOnes > mostMultiples || byte(middle) <= 1 ||
			size+packet.EthernetSize > f.Len() || size < packet.IPv4Size ||
			oddOctet[byte(addresses)]|oddOctet[byte(addresses>>32)]|p.own[ownHash(uint32(addresses))] != 0 ||
			be.Uint32(h[ports4:]) == dhcpReply {
			return i
		}
	}
	return len(frames)
}

// forwardPlainGo forwards frames while they are plain and their routes have one adjacency, by
// a gateway that is known. It sets their decisions, for which there must be room, and
// returns how many it forwarded.
func forwardPlainGo(p *plain, frames []frame.Frame, decisions []Decision) int {
	for i, f := range frames {
		if countPlainGo(p, frames[i:i+1]) == 0 {
			return i
		}
		h := p.memory.Head(f)
		value, found := p.root.Lookup(be.Uint32(h[destination4:]), p.fallback)
		if !found {
			return i
		}
		adjacency, size := &p.groups[value%MaxGroups].Load().Only, uint32(be.Uint16(h[length4:]))
		if size > adjacency.MTU {
			return i
		}
		state := adjacency.Gateway.state.Load()
		if state < known|used {
			return i
		}
		setMACs(h, MAC(state&macMask), adjacency.Source)
		decrementTTL(h)
		frames[i], decisions[i] = f.WithLen(int(size)+packet.EthernetSize), adjacency.Decision
	}
	return len(frames)
}
