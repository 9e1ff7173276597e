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
