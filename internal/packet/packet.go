// Package packet reads and edits Ethernet frames in place, without allocating.
// Every function accepts any bytes at all, and leaves alone what it does not
// understand.
package packet

import "encoding/binary"

// EtherTypes.
const (
	TypeIPv4 = 0x0800
	TypeARP  = 0x0806
	TypeIPv6 = 0x86dd
)

// IP protocol numbers.
const (
	TCP    = 6
	UDP    = 17
	ICMPv6 = 58
	sctp   = 132
)

// Header sizes, without options.
const (
	EthernetSize = 14
	IPv4Size     = 20
	IPv6Size     = 40
)

var be = binary.BigEndian

// SkipTags takes an EtherType and the bytes after it, and returns the EtherType
// and bytes behind any VLAN tags.
func SkipTags(etherType uint16, rest []byte) (uint16, []byte) {
	for (etherType == 0x8100 || etherType == 0x88a8 || etherType == 0x9100) && len(rest) >= 4 {
		etherType, rest = be.Uint16(rest[2:]), rest[4:]
	}
	return etherType, rest
}

// IP is an IPv4 or IPv6 packet with at least its fixed header, or nil.
type IP []byte

// AsIP returns b if it starts with the IP header that etherType promises.
func AsIP(etherType uint16, b []byte) IP {
	if etherType == TypeIPv4 && len(b) >= IPv4Size && b[0]>>4 == 4 && b[0]&15 >= 5 ||
		etherType == TypeIPv6 && len(b) >= IPv6Size && b[0]>>4 == 6 {
		return b
	}
	return nil
}

func (ip IP) v4() bool { return ip[0]>>4 == 4 }

// addresses returns the source and destination, which are adjacent.
func (ip IP) addresses() []byte {
	if ip.v4() {
		return ip[12:20]
	}
	return ip[8:40]
}

// transport returns the protocol and the offset of its header. For a fragment
// the offset is 0: only the first has that header, and all must be treated alike.
func (ip IP) transport() (protocol byte, offset int) {
	if ip.v4() {
		if be.Uint16(ip[6:])&0x3fff != 0 {
			return ip[9], 0
		}
		return ip[9], int(ip[0]&15) * 4
	}
	const hopByHop, fragment, destination = 0, 44, 60
	protocol, offset = ip[6], IPv6Size
	for (protocol == hopByHop || protocol == destination) && offset+2 <= len(ip) {
		protocol, offset = ip[offset], offset+8+8*int(ip[offset+1])
	}
	if protocol == fragment {
		return protocol, 0
	}
	return protocol, offset
}

// TOS returns the DSCP, in the high six bits, and the ECN field.
func (ip IP) TOS() uint8 {
	if ip.v4() {
		return ip[1]
	}
	return uint8(be.Uint16(ip) >> 4)
}

// ECT reports whether the packet can carry a congestion mark (RFC 3168).
func (ip IP) ECT() bool { return ip != nil && ip.TOS()&3 != 0 }

// MarkCE marks an ECT packet as having met congestion.
func (ip IP) MarkCE() {
	if !ip.ECT() {
		return
	}
	if !ip.v4() {
		ip[1] |= 0x30
		return
	}
	if old := be.Uint16(ip); old&3 != 3 {
		ip.setFirstWord(old | 3)
	}
}
