package packet

import "github.com/weir-router/weir/internal/packet/frame"

// Depth says how much of frame.Meta a stage reads. Each includes those before it.
type Depth uint8

// The depths.
const (
	Unparsed Depth = iota
	Offsets        // Network, Transport, Protocol and TOS
	Flow           // Hash
	Hosts          // Source and Destination
)

// networkControl is CS7, the class that ARP is taken to have.
const networkControl = 56 << 2

// Parse fills the side array for a batch, so that no later stage has to look for
// a header. seed keys the flow hash.
func Parse(m *frame.Memory, frames []frame.Frame, depth Depth, seed uint64) {
	for _, f := range frames {
		meta := m.Meta(f)
		if h := m.Head(f); isPlainIPv4(h) && f.Len() >= EthernetSize+IPv4Size+4 {
			meta.Network, meta.Transport, meta.Protocol, meta.TOS = EthernetSize, EthernetSize+IPv4Size, h[23], h[15]
			meta.Source, meta.Destination = be.Uint32(h[26:]), be.Uint32(h[30:])
			meta.Hash = endHash(mix(seed^be.Uint64(h[26:])), h[23], be.Uint32(h[34:]))
			continue
		}
		head := m.Headers(f)
		ip := findIP(head, f.Len()-len(head))
		if ip == nil {
			*meta = frame.Meta{Hash: uint32(seed)}
			if len(head) >= EthernetSize && be.Uint16(head[12:]) == TypeARP {
				meta.TOS = networkControl
			}
			continue
		}
		network := len(head) - len(ip)
		protocol, offset := ip.transport()
		meta.Network, meta.Transport, meta.Protocol, meta.TOS = uint8(network), 0, protocol, ip.TOS()
		if offset != 0 && offset < len(ip) {
			meta.Transport = uint8(network + offset)
		}
		if depth >= Flow {
			meta.Hash = ip.flowHash(seed, protocol, offset)
		}
		if depth >= Hosts {
			a := ip.addresses()
			meta.Source, meta.Destination = HostID(a[:len(a)/2]), HostID(a[len(a)/2:])
		}
	}
}

// isPlainIPv4 reports whether a frame is TCP or UDP in IPv4, with no tag, no option and no
// fragmentation. Nearly all are, and their fields are at fixed places.
func isPlainIPv4(h *frame.Head) bool {
	const fragmentBits = 0x3fff
	return be.Uint32(h[12:])>>8 == TypeIPv4<<8|0x45 && be.Uint16(h[20:])&fragmentBits == 0 && (h[23] == TCP) != (h[23] == UDP)
}

// Parsed returns the IP packet that Parse found in f, or nil.
func Parsed(m *frame.Memory, f frame.Frame) IP {
	network := m.Meta(f).Network
	if network == 0 {
		return nil
	}
	return m.Headers(f)[network:]
}

// ECTSet returns a bit for each of up to 64 frames, set if it can carry a congestion mark.
// It needs no Parse, and reads one word of a frame that has no tags.
func ECTSet(m *frame.Memory, frames []frame.Frame) (set uint64) {
	base := m.Base()
	for i := len(frames) - 1; i >= 0; i-- {
		f := frames[i]
		var ecn uint32
		switch start := be.Uint32(base.Head(f)[12:]); { // the EtherType, and IP's first two bytes
		case start>>8 == TypeIPv4<<8|0x45 && f.Len() >= EthernetSize+IPv4Size:
			ecn = start & 3
		case start>>12 == TypeIPv6<<4|6 && f.Len() >= EthernetSize+IPv6Size:
			ecn = start >> 4 & 3
		default:
			ecn = ecnOf(m, f)
		}
		set = 2*set + uint64(ecn+3)>>2
	}
	return set
}

//go:noinline
func ecnOf(m *frame.Memory, f frame.Frame) uint32 {
	head := m.Headers(f)
	if ip := findIP(head, f.Len()-len(head)); ip != nil {
		return uint32(ip.TOS() & 3)
	}
	return 0
}
