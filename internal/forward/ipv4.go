package forward

import (
	"math/bits"

	"github.com/weir-router/weir/internal/fib"
	"github.com/weir-router/weir/internal/frame"
	"github.com/weir-router/weir/internal/packet"
)

// Offsets in an untagged IPv4 frame.
const (
	length4      = 16
	flags4       = 20
	ttl4         = 22
	protocol4    = 23
	checksum4    = 24
	source4      = 26
	destination4 = 30
	ports4       = 34
)

// dhcpReply is source port 67 and destination port 68. A client that has no
// address yet may be sent one at an address that no route knows to be local.
const dhcpReply = 67<<16 | 68

// oddOctet marks the first bytes of the address blocks that hold martians,
// multicast and broadcast.
var oddOctet = func() (odd [256]bool) {
	for i := range odd {
		odd[i] = i == 0 || i == 127 || i >= 224
	}
	return odd
}()

// check is the first pass. It marks the frames that are plain IPv4: for this
// port, whole, without options, with a right checksum and time to live, and
// between ordinary addresses.
func (r *Router) check(frames []frame.Frame, exits []Exit) {
	memory, own, mac := *r.memory, &r.view.own, uint64(r.port.MAC)
	if !r.port.Forward4 {
		mac = macMask + 1 // matches no frame
	}
	exits = exits[:len(frames)]
	for i, f := range frames {
		h := memory.Head(f)
		first, addresses := le.Uint64(h[14:]), le.Uint64(h[source4:])
		source := bits.ReverseBytes32(uint32(addresses))
		r.addresses[uint8(i)] = bits.ReverseBytes32(uint32(addresses >> 32))

		// The sum is the same in either byte order, and is right if all ones.
		total, carry := bits.Add64(first, addresses, 0)
		total, carry = bits.Add64(total, uint64(le.Uint32(h[ttl4:])), carry)
		half := uint32((total + carry + bits.RotateLeft64(total+carry, 32)) >> 32)

		size := int(be.Uint16(h[length4:])) + packet.EthernetSize
		if le.Uint64(h[:])&macMask == mac && le.Uint32(h[12:])<<8 == 0x45_00_08_00 &&
			uint16(half)^uint16(half>>16) == 0xffff && h[ttl4] > 1 &&
			size <= f.Len() && size >= packet.EthernetSize+packet.IPv4Size &&
			!oddOctet[h[source4]] && !oddOctet[h[destination4]] && !own[ownHash(source)] &&
			be.Uint32(h[ports4:]) != dhcpReply {
			exits[i] = plain4
		} else {
			exits[i] = r.classify(i, &frames[i])
		}
	}
}

// filter applies rp_filter to the plain packets.
func (r *Router) filter(frames []frame.Frame, exits []Exit) {
	for i, f := range frames {
		if exits[i] == plain4 && r.target(r.values[i]).Way != Local && !r.reachable(be.Uint32(r.memory.Head(f)[source4:])) {
			exits[i] = ReversePath.To(r.in)
		}
	}
}

// reachable reports whether there is a route back to source: any route if the
// filter is loose, and one by the ingress port if it is strict.
func (r *Router) reachable(source uint32) bool {
	back := r.target(r.view.V4.Lookup(fib.Key4(source)))
	if r.port.Filter == Loose {
		return back.Unicast
	}
	for i := range back.Paths {
		if exit := back.Paths[i].Exit; exit.Way() != Foreign && exit.Port() == r.in {
			return true
		}
	}
	return false
}

// rewrite4 is the last pass over the plain packets.
func (r *Router) rewrite4(frames []frame.Frame, exits []Exit) {
	memory, targets := *r.memory, r.view.Targets
	exits = exits[:len(frames)]
	for i, f := range frames {
		if exits[i] != plain4 {
			continue
		}
		h, t := memory.Head(f), targets[r.values[uint8(i)]%MaxTargets].Load()
		if size := uint32(be.Uint16(h[length4:])); size <= t.Only.MTU {
			if state := t.Only.Gateway.state.Load(); state >= known|used {
				setMACs(h, MAC(state&macMask), t.Only.Source)
				age4(h)
				frames[i], exits[i] = f.WithLen(int(size)+packet.EthernetSize), t.Only.Exit
				continue
			}
		}
		exits[i] = r.send4(&frames[i], t, false)
	}
}

// age4 lowers the time to live and mends the checksum (RFC 1141), giving 0
// where the sum would be 0xffff (RFC 1624).
func age4(h *frame.Head) {
	h[ttl4]--
	check := uint32(be.Uint16(h[checksum4:])) + 0x0100
	be.PutUint16(h[checksum4:], uint16(check+(check+1)>>16))
}

// route4 settles an IPv4 packet that is not plain, in the kernel's order.
func (r *Router) route4(f *frame.Frame) Exit {
	h := r.memory.Head(*f)
	headerSize, size := int(h[14]&15)*4, int(be.Uint16(h[length4:]))
	if h[14]>>4 != 4 || headerSize < packet.IPv4Size || size < headerSize || size > f.Len()-packet.EthernetSize ||
		packet.Checksum(h[14:14+headerSize]) != 0 {
		return Malformed.To(r.in)
	}
	source, destination := be.Uint32(h[source4:]), be.Uint32(h[destination4:])
	t := r.target(r.view.V4.Lookup(fib.Key4(destination)))
	switch {
	case t.Way == Local || !r.port.Forward4 || destination>>28 == 0xe || destination == 0xffffffff:
		return Local.To(r.in)
	case source == 0 || source>>28 == 0xe || source == 0xffffffff || source>>24 == 127 || destination == 0 || destination>>24 == 127:
		return Martian.To(r.in)
	}
	if r.view.own[ownHash(source)] && r.target(r.view.V4.Lookup(fib.Key4(source))).Way == Local {
		if !r.port.AcceptLocal {
			return Martian.To(r.in)
		}
		return r.send4(f, t, true)
	}
	if r.port.Filter != NoFilter && !r.reachable(source) {
		return ReversePath.To(r.in)
	}
	if h[ttl4] <= 1 && t.Way == Out {
		return Refused.To(r.in)
	}
	dhcp := h[protocol4] == packet.UDP && be.Uint32(h[ports4:]) == dhcpReply
	if dhcp && t.Way != Out {
		return Slow.To(r.in)
	}
	return r.send4(f, t, dhcp || headerSize > packet.IPv4Size)
}

// send4 forwards a packet that has passed every check, or says why it cannot.
// A slow packet is the kernel's to forward.
func (r *Router) send4(f *frame.Frame, t *Target, slow bool) Exit {
	if t.Way != Out {
		return t.Way.To(r.in)
	}
	const dontFragment = 0x40
	h, path := r.memory.Head(*f), r.choose(t, *f)
	size, port := be.Uint16(h[length4:]), path.Exit.Port()
	switch tooBig := uint32(size) > path.MTU; {
	case path.Exit.Way() != Out:
		return path.Exit
	case tooBig && h[flags4]&dontFragment != 0:
		return Refused.To(r.in)
	case tooBig || slow:
		return Slow.To(port)
	case !r.address(h, path, key4(port, be.Uint32(h[destination4:]))):
		return Cold.To(port)
	}
	age4(h)
	*f = f.WithLen(int(size) + packet.EthernetSize)
	return path.Exit
}
