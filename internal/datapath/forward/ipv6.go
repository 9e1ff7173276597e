package forward

import (
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Offsets in an untagged IPv6 frame.
const (
	length6      = 18
	next6        = 20
	hopLimit6    = 21
	source6      = 22
	destination6 = 38
)

// route6 settles an IPv6 packet whose destination leads to t.
func (r *Router) route6(f *frame.Frame, t *Target) Exit {
	h := r.memory.Head(*f)
	size := uint32(be.Uint16(h[length6:])) + packet.IPv6Size
	source, destination := be.Uint16(h[source6:]), be.Uint16(h[destination6:])
	switch {
	case int(size) > f.Len()-packet.EthernetSize:
		return Malformed.To(r.in)
	case t.Way == Local || !r.port.Forward6 || destination >= 0xff00 || destination&0xffc0 == 0xfe80:
		return Local.To(r.in)
	case source >= 0xff00:
		return Martian.To(r.in)
	case source&0xffc0 == 0xfe80: // beyond the scope of its source (RFC 4007 section 9)
		return Refused.To(r.in)
	case t.Way != Out:
		return t.Way.To(r.in)
	case h[hopLimit6] <= 1:
		return Refused.To(r.in)
	}
	path := r.choose(t, *f)
	port := path.Exit.Port()
	switch {
	case path.Exit.Way() != Out:
		return path.Exit
	case size > max(path.MTU, 1280):
		return Refused.To(r.in)
	case h[next6] == 0 || source == 0 || destination == 0:
		// Hop-by-hop options; and ::/16, with the unspecified, loopback and mapped addresses.
		return Slow.To(port)
	case !r.address(h, path, NeighbourKey{fib.Key{High: be.Uint64(h[destination6:]), Low: be.Uint64(h[destination6+8:])}, port}):
		return Cold.To(port)
	}
	h[hopLimit6]--
	*f = f.WithLen(int(size) + packet.EthernetSize)
	return path.Exit
}
