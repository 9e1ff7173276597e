package forward

import (
	"github.com/weir-router/weir/internal/packet"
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

// runLength is short enough that finish finds the pages of the frames and of
// their routes still in the first-level TLB.
const runLength = 32

// take4 settles plain frames, from the first, and returns how many. Where pass
// stops, one frame goes the longer way; or a run, if pass is getting nowhere.
func (r *Router) take4(frames []frame.Frame, exits []Exit) (passed int) {
	if r.port.Filter == NoFilter {
		passed = pass(&r.plain, frames, exits)
	}
	run := 1
	if passed < runLength/4 {
		run = runLength
	}
	frames = frames[passed:min(passed+run, len(frames))]
	frames = frames[:check(&r.plain, frames)]
	r.finish(frames, exits[passed:])
	return passed + len(frames)
}

// finish routes plain frames, whatever their routes.
func (r *Router) finish(frames []frame.Frame, exits []Exit) {
	for i := range frames {
		h := r.memory.Head(frames[i])
		t := r.target(r.view.V4.Lookup4(be.Uint32(h[destination4:])))
		if r.port.Filter != NoFilter && t.Way != Local && !r.reachable(be.Uint32(h[source4:])) {
			exits[i] = ReversePath.To(r.in)
		} else {
			exits[i] = r.send4(&frames[i], t, false)
		}
	}
}

// reachable reports whether there is a route back to source: any route if the
// filter is loose, and one by the ingress port if it is strict.
func (r *Router) reachable(source uint32) bool {
	back := r.target(r.view.V4.Lookup4(source))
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

// age4 lowers the time to live and mends the checksum, which share a word.
// Read little-endian, the checksum is its top half and gains 1; where that makes
// 0xffff or more it gains another, the end-around carry of RFC 1624.
func age4(h *frame.Head) {
	word := uint64(le.Uint32(h[ttl4:])) - 1 + 1<<16
	le.PutUint32(h[ttl4:], uint32(word+(word+1<<16)>>32<<16))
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
	t := r.target(r.view.V4.Lookup4(destination))
	switch {
	case t.Way == Local || !r.port.Forward4 || destination>>28 == 0xe || destination == 0xffffffff:
		return Local.To(r.in)
	case source == 0 || source>>28 == 0xe || source == 0xffffffff || source>>24 == 127 || destination == 0 || destination>>24 == 127:
		return Martian.To(r.in)
	}
	if r.view.own[ownHash(le.Uint32(h[source4:]))] != 0 && r.target(r.view.V4.Lookup4(source)).Way == Local {
		if !r.port.AcceptLocal {
			return Martian.To(r.in)
		}
		return r.send4(f, t, true)
	}
	if r.port.Filter != NoFilter && !r.reachable(source) {
		return ReversePath.To(r.in)
	}
	if h[ttl4] <= 1 && t.Way == Out || !wellFormed(h[ports4:14+headerSize]) {
		return Refused.To(r.in)
	}
	dhcp := h[protocol4] == packet.UDP && be.Uint32(h[ports4:]) == dhcpReply
	if dhcp && t.Way != Out {
		return Slow.To(r.in)
	}
	return r.send4(f, t, dhcp || headerSize > packet.IPv4Size)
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
