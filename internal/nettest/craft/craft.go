// Package craft builds packets for tests with gopacket, which shares no code
// with the packet path and so can judge it.
package craft

import (
	"math/rand/v2"
	"net"
	"net/netip"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
)

// Packet describes a TCP or UDP packet in an Ethernet frame.
type Packet struct {
	FromMAC, ToMAC   net.HardwareAddr
	Tags             int // VLAN tags; with two, the outer is 802.1ad's
	From, To         netip.Addr
	TOS, TTL         uint8
	ID               uint16
	DontFragment     bool
	RecordRoute      bool // an IPv4 option, or in IPv6 a hop-by-hop header
	TCP              bool
	Sequence         uint32
	FromPort, ToPort uint16
	Payload          []byte
}

// Bytes returns the frame, with right lengths and checksums.
func (p Packet) Bytes() []byte {
	ethernet := &layers.Ethernet{SrcMAC: make(net.HardwareAddr, 6), DstMAC: make(net.HardwareAddr, 6)}
	copy(ethernet.SrcMAC, p.FromMAC)
	copy(ethernet.DstMAC, p.ToMAC)
	all, etherType := []gopacket.SerializableLayer{ethernet}, &ethernet.EthernetType
	for left := p.Tags; left > 0; left-- {
		if *etherType = layers.EthernetTypeDot1Q; left > 1 {
			*etherType = layers.EthernetTypeQinQ
		}
		tag := &layers.Dot1Q{VLANIdentifier: uint16(100 + left), Priority: 3}
		all, etherType = append(all, tag), &tag.Type
	}
	protocol := map[bool]layers.IPProtocol{true: layers.IPProtocolTCP, false: layers.IPProtocolUDP}[p.TCP]
	var network gopacket.NetworkLayer
	if p.From.Is4() {
		ip := &layers.IPv4{Version: 4, TOS: p.TOS, TTL: p.TTL, Id: p.ID, Protocol: protocol, SrcIP: p.From.AsSlice(), DstIP: p.To.AsSlice()}
		if p.DontFragment {
			ip.Flags = layers.IPv4DontFragment
		}
		if p.RecordRoute {
			ip.Options = []layers.IPv4Option{{OptionType: 7, OptionLength: 11, OptionData: []byte{4, 8: 0}}, {OptionLength: 1}}
		}
		*etherType, network, all = layers.EthernetTypeIPv4, ip, append(all, ip)
	} else {
		ip := &layers.IPv6{Version: 6, TrafficClass: p.TOS, HopLimit: p.TTL, NextHeader: protocol, SrcIP: p.From.AsSlice(), DstIP: p.To.AsSlice()}
		*etherType, network, all = layers.EthernetTypeIPv6, ip, append(all, ip)
		if p.RecordRoute {
			ip.NextHeader, all = layers.IPProtocolIPv6HopByHop, append(all, gopacket.Payload{byte(protocol), 0, 1, 4, 7: 0})
		}
	}
	var err error
	if p.TCP {
		tcp := &layers.TCP{SrcPort: layers.TCPPort(p.FromPort), DstPort: layers.TCPPort(p.ToPort), Seq: p.Sequence, ACK: true}
		all, err = append(all, tcp), tcp.SetNetworkLayerForChecksum(network)
	} else {
		udp := &layers.UDP{SrcPort: layers.UDPPort(p.FromPort), DstPort: layers.UDPPort(p.ToPort)}
		all, err = append(all, udp), udp.SetNetworkLayerForChecksum(network)
	}
	buffer := gopacket.NewSerializeBuffer()
	if err == nil {
		err = gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, append(all, gopacket.Payload(p.Payload))...)
	}
	if err != nil {
		panic("craft: " + err.Error())
	}
	return buffer.Bytes()
}

// Random returns an ordinary packet of either family, from the first test
// network to the second.
func Random(random *rand.Rand) Packet {
	p := Packet{
		From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"),
		TOS: uint8(random.Uint32()), TTL: uint8(2 + random.IntN(254)), ID: uint16(random.Uint32()), TCP: random.IntN(2) == 0,
		FromPort: uint16(1024 + random.IntN(60000)), ToPort: 9, Payload: make([]byte, random.IntN(1300)),
	}
	if random.IntN(2) == 0 {
		p.From, p.To = netip.MustParseAddr("2001:db8:1::2"), netip.MustParseAddr("2001:db8:2::2")
	}
	for i := range p.Payload {
		p.Payload[i] = byte(random.Uint32())
	}
	return p
}
