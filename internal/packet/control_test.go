package packet

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
)

func TestControlTraffic(t *testing.T) {
	own4, own6 := netip.MustParseAddr("198.18.1.1"), netip.MustParseAddr("2001:db8::1")
	own := NewAddressSet([]netip.Addr{own6, own4})
	link := func(etherType uint16, payload ...byte) []byte {
		return slices.Concat(be.AppendUint16(make([]byte, 12), etherType), payload, make([]byte, 46))
	}
	to := func(from netip.Addr, tcp bool, port uint16) []byte {
		return craft.Packet{From: from, To: from.Next(), TCP: tcp, FromPort: 50000, ToPort: port}.Bytes()
	}
	carrying := func(from netip.Addr, protocol, first byte) []byte {
		frame := to(from, false, 9)
		if from.Is4() {
			frame[23], frame[34] = protocol, first
		} else {
			frame[20], frame[54] = protocol, first
		}
		return frame
	}
	for name, frame := range map[string][]byte{
		"ARP": link(TypeARP), "tagged ARP": link(0x8100, 0, 5, 8, 6), "LACP": link(0x8809), "spanning tree": link(38),
		"PPPoE discovery": link(0x8863), "LCP echo": link(0x8864, 0x11, 0, 0, 1, 0, 10, 0xc0, 0x21, 9),
		"neighbour solicitation": carrying(own6, ICMPv6, 135), "VRRP": carrying(own4, 112, 0), "OSPF": carrying(own6, 89, 0),
		"BFD": to(own4, false, 3784), "BGP": to(own6, true, 179),
	} {
		if !IsControl(frame, own) {
			t.Errorf("%s is not control traffic", name)
		}
	}
	for name, frame := range map[string][]byte{
		"ping": carrying(own6, ICMPv6, 128), "web": to(own4, true, 443), "forwarded BGP": to(own4.Next(), true, 179),
		"forwarded BFD": to(own6.Next(), false, 3784), "IP in PPPoE": link(0x8864, 0x11, 0, 0, 1, 0, 22, 0, 0x21, 0x45), "runt": {1},
	} {
		if IsControl(frame, own) {
			t.Errorf("%s is control traffic", name)
		}
	}
}

func TestOnlyWhatNoRouterCanHaveForwardedIsLinkControl(t *testing.T) {
	const bfd, bgp, dhcp, dhcp6, rip = 3784, 179, 67, 547, 520
	ip := func(from, to string, ttl uint8, port uint16) []byte {
		return craft.Packet{From: netip.MustParseAddr(from), To: netip.MustParseAddr(to), TTL: ttl, TCP: port == bgp, FromPort: 50000, ToPort: port}.Bytes()
	}
	for name, c := range map[string]struct {
		frame []byte
		want  bool
	}{
		"ARP":                       {[]byte{12: 0x08, 0x06, 59: 0}, true},
		"BFD from a neighbour":      {ip("198.18.1.2", "198.18.1.1", 255, bfd), true},
		"BGP from a neighbour":      {ip("2001:db8::2", "2001:db8::1", 255, bgp), true},
		"BGP from a link's address": {ip("fe80::2", "2001:db8::1", 1, bgp), true},
		"a DHCP broadcast":          {ip("0.0.0.0", "255.255.255.255", 64, dhcp), true},
		"DHCPv6 to the link":        {ip("2001:db8::2", "ff02::1:2", 1, dhcp6), true},
		"RIP to the link":           {ip("198.18.1.2", "224.0.0.9", 1, rip), true},

		"BFD that has made a hop":   {ip("198.18.1.2", "198.18.1.1", 254, bfd), false},
		"BGP that has made a hop":   {ip("2001:db8::2", "2001:db8::1", 254, bgp), false},
		"a group that is forwarded": {ip("198.18.1.2", "224.0.1.9", 64, rip), false},
		"a site's group":            {ip("2001:db8::2", "ff05::1:3", 64, dhcp6), false},
		"data from a neighbour":     {ip("198.18.1.2", "198.18.1.1", 255, 443), false},
		"an unknown EtherType":      {[]byte{12: 0x88, 0xb5, 59: 0}, false},
	} {
		if IsLinkControl(c.frame) != c.want {
			t.Errorf("%s: want %v", name, c.want)
		}
		for size := range len(c.frame) {
			if IsLinkControl(c.frame[:size:size]) && !c.want {
				t.Errorf("%s is link control when it is cut to %d bytes", name, size)
			}
		}
	}
}
