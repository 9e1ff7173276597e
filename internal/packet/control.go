package packet

import (
	"net/netip"
	"slices"
)

// AddressSet is a set of IP addresses that can be searched without allocating.
type AddressSet struct{ sorted []netip.Addr }

// NewAddressSet returns the set of these addresses.
func NewAddressSet(addresses []netip.Addr) AddressSet {
	return AddressSet{slices.SortedFunc(slices.Values(addresses), netip.Addr.Compare)}
}

func (s AddressSet) has(address []byte) bool {
	a, _ := netip.AddrFromSlice(address)
	_, found := slices.BinarySearchFunc(s.sorted, a, netip.Addr.Compare)
	return found
}

// IsControl reports whether a frame keeps a link, a neighbour or a routing
// session alive. Protocols that a router could forward count only if their
// source is one of own.
func IsControl(frame []byte, own AddressSet) bool {
	const (
		longestLLC     = 1500   // a length in place of an EtherType: spanning tree, IS-IS
		slowProtocols  = 0x8809 // LACP
		pppoeDiscovery = 0x8863
		pppoeSession   = 0x8864
		eapol          = 0x888e
		lldp           = 0x88cc

		pppProtocolAt   = 6
		firstPPPControl = 0x8000 // RFC 1661 section 2: LCP, its keep-alives, authentication, IPCP
	)
	if len(frame) < EthernetSize {
		return false
	}
	etherType, rest := SkipTags(be.Uint16(frame[12:]), frame[EthernetSize:])
	switch etherType {
	case TypeARP, slowProtocols, pppoeDiscovery, eapol, lldp:
		return true
	case pppoeSession:
		if len(rest) >= pppProtocolAt+2 && be.Uint16(rest[pppProtocolAt:]) >= firstPPPControl {
			return true
		}
	}
	ip := FindIP(frame)
	return etherType <= longestLLC || ip != nil && ip.isControl(own.has(ip.Source()))
}

func (ip IP) isControl(trusted bool) bool {
	const (
		igmp, eigrp, ospf, pim, vrrp = 2, 88, 89, 103, 112

		// Multicast listener and neighbour discovery, by ICMPv6 type.
		firstDiscovery, lastDiscovery, listenerReport = 130, 137, 143

		bgp, ldp                               = 179, 646
		dhcpServer, dhcpClient                 = 67, 68
		dhcp6Client, dhcp6Server               = 546, 547
		rip, ripng, babel                      = 520, 521, 6696
		bfd, bfdEcho, bfdMultihop, bfdOverLAGs = 3784, 3785, 4784, 6784
	)
	protocol, offset := ip.transport()
	switch protocol {
	case igmp, vrrp: // never forwarded
		return true
	case eigrp, ospf, pim:
		return trusted
	}
	if offset == 0 || offset+4 > len(ip) {
		return false
	}
	from, to := be.Uint16(ip[offset:]), be.Uint16(ip[offset+2:])
	switch protocol {
	case ICMPv6:
		kind := ip[offset]
		return kind >= firstDiscovery && kind <= lastDiscovery || kind == listenerReport
	case TCP:
		return (from == bgp || to == bgp || from == ldp || to == ldp) && trusted
	case UDP:
		switch to {
		case dhcpServer, dhcpClient, dhcp6Client, dhcp6Server, rip, ripng, babel, ldp, bfd, bfdEcho, bfdMultihop, bfdOverLAGs:
			return trusted
		}
	}
	return false
}
