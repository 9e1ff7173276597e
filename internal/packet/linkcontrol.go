package packet

import "net/netip"

// IsLinkControl reports whether a frame that crosses the router is control traffic that no
// other router can have forwarded: it is not IP, or has a link-local address, or still has the
// highest hop limit (RFC 5082). So nobody beyond the link can imitate it. head is the start
// of the frame.
func IsLinkControl(head []byte) bool {
	ip := FindIP(head)
	if ip == nil {
		return IsControl(head, AddressSet{})
	}
	source, destination := ip.Source(), ip.Destination()
	onLink := ip[7] == 255 || source[0] == 0xfe && source[1]&0xc0 == 0x80 || destination[0] == 0xff && destination[1]&0x0f == 2
	if ip.v4() {
		onLink = ip[8] == 255 || be.Uint32(destination)>>8 == 224<<16 || be.Uint32(destination) == 1<<32-1
	}
	return onLink && ip.isControl(true)
}

// Routable reports whether there is a packet, and its addresses would let a router forward it.
func (ip IP) Routable() bool {
	source, _ := netip.AddrFromSlice(ip.Source())
	destination, _ := netip.AddrFromSlice(ip.Destination())
	return source.IsGlobalUnicast() && destination.IsGlobalUnicast()
}
