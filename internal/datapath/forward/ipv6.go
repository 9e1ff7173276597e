package forward

import (
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Offsets in an untagged IPv6 frame.
const (
	length6      = 18
	next6        = 20
	hopLimit6    = 21
	source6      = 22
	destination6 = 38
	ports6       = 54
)

// hopByHop is the next header of options that every router must read.
const hopByHop = 0

// route6 decides an IPv6 packet.
func (r *Router) route6(f *frame.Frame) Decision {
	h := r.memory.Head(*f)
	t := r.group(r.view.V6.Lookup(destinationKey6(h)))
	size := uint32(be.Uint16(h[length6:])) + packet.IPv6Size
	source, destination := be.Uint16(h[source6:]), be.Uint16(h[destination6:])
	switch {
	case h[14]>>4 != 6 || int(size) > f.Len()-packet.EthernetSize:
		return Dropped(drop.For.Malformed)
	case t.Action == PuntLocal || !r.port.Forward6 || destination >= 0xff00 || destination&0xffc0 == 0xfe80:
		return PuntLocal.To(r.in)
	case source >= 0xff00:
		return Dropped(drop.For.Martian)
	case source&0xffc0 == 0xfe80: // beyond the scope of its source (RFC 4007 section 9)
		return PuntUnreachable.To(r.in)
	case t.Action != Transmit:
		return t.refuse(r.in)
	case h[hopLimit6] <= 1:
		return PuntExpired.To(r.in)
	}
	adjacency := r.selectECMP(t, *f)
	port := adjacency.Decision.Port()
	switch {
	case adjacency.Decision.Action() != Transmit:
		return adjacency.Decision
	case size > max(adjacency.MTU, 1280):
		return PuntTooBig.To(r.in)
	case h[next6] == hopByHop || source == 0 || destination == 0:
		// Hop-by-hop options; and ::/16, with the unspecified, loopback and mapped addresses.
		return PuntSlow.To(port)
	case !r.resolve(h, adjacency, NeighbourKey{destinationKey6(h), port}):
		return PuntUnresolved.To(port)
	}
	h[hopLimit6]--
	*f = f.WithLen(int(size) + packet.EthernetSize)
	return adjacency.Decision
}
