package routesync

import (
	"encoding/binary"
	"math"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/rtnl"
)

// rtaNexthopID is RTA_NH_ID.
const rtaNexthopID = 30

// hop is one next hop as the kernel states it.
type hop struct {
	ifindex int
	gateway netip.Addr // not valid if the destination is on the link
	weight  uint32
	dead    bool
	encap   bool // it wraps packets in a tunnel header
}

// nextHops is all that a route says about where its packets go. Routes that say the
// same share one group.
type nextHops struct {
	kind           uint8 // RTN_*
	v6             bool
	hasSourceOrTOS bool // it applies only to some sources or types of service
	mtu            uint32
	object         uint32 // a nexthop object, in place of hops
	hops           []hop
}

// key appends a form of w that can index a map.
func (w *nextHops) key(b []byte) []byte {
	flags := func(a, b bool) (bits byte) {
		if a {
			bits |= 1
		}
		if b {
			bits |= 2
		}
		return bits
	}
	b = append(b, w.kind, flags(w.v6, w.hasSourceOrTOS))
	b = binary.NativeEndian.AppendUint64(b, uint64(w.mtu)<<32|uint64(w.object))
	for _, h := range w.hops {
		gateway := h.gateway.As16()
		b = binary.NativeEndian.AppendUint64(b, uint64(h.ifindex)<<32|uint64(h.weight))
		b = append(append(b, flags(h.dead, h.encap)), gateway[:]...)
	}
	return b
}

// Ranks below those that come from a metric.
const localRank, sourceOrTOSRank = 0, 1

type route struct {
	prefix netip.Prefix
	rank   uint32
	nextHops
}

// parse reads a route message, reusing r's storage. It reports false for a
// route that plain forwarding never consults.
func (r *route) parse(body []byte) bool {
	if len(body) < unix.SizeofRtMsg || body[0] != unix.AF_INET && body[0] != unix.AF_INET6 {
		return false
	}
	r.nextHops = nextHops{kind: body[7], v6: body[0] == unix.AF_INET6, hasSourceOrTOS: body[2] != 0 || body[3] != 0, hops: r.hops[:0]}
	flags, table, metric := rtnl.Uint32(body[8:]), uint32(body[4]), uint32(0)
	only, address := hop{weight: 1, dead: flags&unix.RTNH_F_DEAD != 0}, netip.IPv4Unspecified()
	if r.v6 {
		address = netip.IPv6Unspecified()
	}
	for kind, value := range rtnl.Attributes(body[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.RTA_DST:
			address, _ = netip.AddrFromSlice(value)
		case unix.RTA_TABLE:
			table = rtnl.Uint32(value)
		case unix.RTA_PRIORITY:
			metric = rtnl.Uint32(value)
		case unix.RTA_METRICS:
			r.mtu = mtuOf(value)
		case unix.RTA_MULTIPATH:
			r.hops = appendHops(r.hops, value)
		case rtaNexthopID:
			r.object = rtnl.Uint32(value)
		default:
			only.read(kind, value)
		}
	}
	if r.object != 0 {
		r.hops = r.hops[:0]
	} else if len(r.hops) == 0 && (r.kind == unix.RTN_UNICAST || table == unix.RT_TABLE_LOCAL) {
		r.hops = append(r.hops, only)
	}
	// The local table comes first. A route for some sources or types of service comes next, so that the kernel
	// gets all the packets that it might apply to.
	switch r.prefix = netip.PrefixFrom(address, int(body[1])); {
	case table == unix.RT_TABLE_LOCAL:
		r.rank = localRank
	case r.hasSourceOrTOS:
		r.rank = sourceOrTOSRank
	default:
		r.rank = min(metric, math.MaxUint32-2) + 2
	}
	return (table == unix.RT_TABLE_MAIN || table == unix.RT_TABLE_LOCAL) && flags&unix.RTM_F_CLONED == 0 &&
		r.prefix.IsValid() && (!r.v6 || !address.IsLinkLocalUnicast() && !address.IsMulticast())
}

func mtuOf(metrics []byte) uint32 {
	for kind, value := range rtnl.Attributes(metrics) {
		if kind == unix.RTAX_MTU {
			return rtnl.Uint32(value)
		}
	}
	return 0
}

func (h *hop) read(kind uint16, value []byte) {
	switch kind {
	case unix.RTA_OIF:
		h.ifindex = int(rtnl.Uint32(value))
	case unix.RTA_GATEWAY:
		h.gateway, _ = netip.AddrFromSlice(value)
	case unix.RTA_VIA: // an address family, then the address
		h.gateway, _ = netip.AddrFromSlice(value[min(2, len(value)):])
	case unix.RTA_ENCAP:
		h.encap = true
	}
}

// appendHops reads a run of struct rtnexthop, each followed by its attributes.
func appendHops(hops []hop, b []byte) []hop {
	for len(b) >= unix.SizeofRtNexthop {
		size := int(binary.NativeEndian.Uint16(b))
		if size < unix.SizeofRtNexthop || size > len(b) {
			break
		}
		h := hop{ifindex: int(rtnl.Uint32(b[4:])), weight: uint32(b[3]) + 1, dead: b[2]&unix.RTNH_F_DEAD != 0}
		for kind, value := range rtnl.Attributes(b[unix.SizeofRtNexthop:size]) {
			h.read(kind, value)
		}
		hops, b = append(hops, h), b[size:]
	}
	return hops
}

// object is a nexthop object: one hop, a blackhole, or a group of others.
type object struct {
	hop
	blackhole bool
	members   []member
}

type member struct{ id, weight uint32 }

const sizeofNhmsg = 8

func parseObject(body []byte) (id uint32, o object) {
	o.weight = 1
	for kind, value := range rtnl.Attributes(body[min(sizeofNhmsg, len(body)):]) {
		switch kind {
		case unix.NHA_ID:
			id = rtnl.Uint32(value)
		case unix.NHA_OIF:
			o.read(unix.RTA_OIF, value)
		case unix.NHA_GATEWAY:
			o.read(unix.RTA_GATEWAY, value)
		case unix.NHA_ENCAP:
			o.encap = true
		case unix.NHA_BLACKHOLE:
			o.blackhole = true
		case unix.NHA_GROUP: // struct nexthop_grp: the id, then the weight less one, low byte first
			for ; len(value) >= 8; value = value[8:] {
				o.members = append(o.members, member{rtnl.Uint32(value), uint32(binary.LittleEndian.Uint16(value[4:])) + 1})
			}
		}
	}
	return id, o
}
