package forward

import (
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Offsets in an untagged IPv4 frame.
const (
	length4      = 16
	flags4       = 20
	ttl4         = 22
	protocol4    = 23
	source4      = 26
	destination4 = 30
	ports4       = 34
)

// dhcpReply is source port 67 and destination port 68. A client that has no
// address yet may be sent one at an address that no route knows to be local.
const dhcpReply = 67<<16 | 68

// checkRPF reports whether there is a route back to source: any route if the
// filter is loose, and one by the ingress port if it is strict.
func (r *Router) checkRPF(source uint32) bool {
	back := r.group(r.view.V4.Lookup4(source))
	if r.port.RPF == Loose {
		return back.Unicast
	}
	for i := range back.Adjacencies {
		if decision := back.Adjacencies[i].Decision; decision.Action() != PuntNonPort && decision.Port() == r.in {
			return true
		}
	}
	return false
}

// decrementTTL lowers the time to live and mends the checksum, in the word that they share.
// Read little-endian, the checksum is its top half and gains 1; where that makes
// 0xffff or more it gains another, the end-around carry of RFC 1624.
func decrementTTL(word uint32) uint32 {
	sum := uint64(word) - 1 + 1<<16
	return uint32(sum + (sum+1<<16)>>32<<16)
}

// route4 decides an IPv4 packet, in the kernel's order.
func (r *Router) route4(f *frame.Frame) Decision {
	h := r.memory.Head(*f)
	headerSize, size := int(h[14]&15)*4, int(be.Uint16(h[length4:]))
	if h[14]>>4 != 4 || headerSize < packet.IPv4Size || size < headerSize || size > f.Len()-packet.EthernetSize ||
		packet.Checksum(h[14:14+headerSize]) != 0 {
		return Dropped(drop.For.Malformed)
	}
	source, destination := be.Uint32(h[source4:]), be.Uint32(h[destination4:])
	t := r.group(r.view.V4.Lookup4(destination))
	switch {
	case t.Action == PuntLocal || !r.port.Forward4 || destination>>28 == 0xe || destination == 0xffffffff:
		return PuntLocal.To(r.in)
	case source == 0 || source>>28 == 0xe || source == 0xffffffff || source>>24 == 127 || destination == 0 || destination>>24 == 127:
		return Dropped(drop.For.Martian)
	}
	if r.view.own.mayHold(source) && r.group(r.view.V4.Lookup4(source)).Action == PuntLocal {
		if !r.port.AcceptLocal {
			return Dropped(drop.For.Martian)
		}
		return r.rewrite4(f, t, true)
	}
	if r.port.RPF != NoRPF && !r.checkRPF(source) {
		return Dropped(drop.For.ReversePath)
	}
	if !wellFormed(h[ports4 : 14+headerSize]) {
		return PuntUnreachable.To(r.in)
	}
	if h[ttl4] <= 1 && t.Action == Transmit {
		return PuntExpired.To(r.in)
	}
	dhcp := h[protocol4] == packet.UDP && be.Uint32(h[ports4:]) == dhcpReply
	if dhcp && t.Action != Transmit {
		return PuntSlow.To(r.in)
	}
	return r.rewrite4(f, t, dhcp || headerSize > packet.IPv4Size)
}

// wellFormed reports whether IPv4 options fit their header. If not, the kernel
// answers with a parameter problem.
func wellFormed(options []byte) bool {
	const end, nothing = 0, 1
	for len(options) > 0 && options[0] != end {
		size := 1
		if options[0] != nothing {
			if len(options) < 2 || options[1] < 2 || int(options[1]) > len(options) {
				return false
			}
			size = int(options[1])
		}
		options = options[size:]
	}
	return true
}

// rewrite4 forwards a packet that has passed every check, or says why it cannot.
// With slow it is punted.
func (r *Router) rewrite4(f *frame.Frame, t *NextHopGroup, slow bool) Decision {
	if t.Action != Transmit {
		return t.refuse(r.in)
	}
	const dontFragment = 0x40
	h, adjacency := r.memory.Head(*f), r.selectECMP(t, *f)
	size, port := be.Uint16(h[length4:]), adjacency.Decision.Port()
	switch tooBig := uint32(size) > adjacency.MTU; {
	case adjacency.Decision.Action() != Transmit:
		return adjacency.Decision
	case tooBig && h[flags4]&dontFragment != 0:
		return PuntTooBig.To(r.in)
	case tooBig || slow:
		return PuntSlow.To(port)
	case !r.resolve(h, adjacency, key4(port, be.Uint32(h[destination4:]))):
		return PuntUnresolved.To(port)
	}
	le.PutUint32(h[ttl4:], decrementTTL(le.Uint32(h[ttl4:])))
	*f = f.WithLen(int(size) + packet.EthernetSize)
	return adjacency.Decision
}
