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
		head, meta := m.Headers(f), m.Meta(f)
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

// Parsed returns the IP packet that Parse found in f, or nil.
func Parsed(m *frame.Memory, f frame.Frame) IP {
	network := m.Meta(f).Network
	if network == 0 {
		return nil
	}
	return m.Headers(f)[network:]
}
