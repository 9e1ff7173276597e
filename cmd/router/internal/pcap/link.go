package pcap

import (
	"encoding/binary"
	"fmt"

	"github.com/weir-router/weir/internal/packet"
)

// LinkType says what comes before a packet's network header.
type LinkType uint16

// The link types that can be read, by tcpdump.org's numbers.
const (
	Null     LinkType = 0
	Ethernet LinkType = 1
	rawBSD   LinkType = 12
	rawOpen  LinkType = 14
	Raw      LinkType = 101
	Loop     LinkType = 108
	Cooked   LinkType = 113
	RawIPv4  LinkType = 228
	RawIPv6  LinkType = 229
	Cooked2  LinkType = 276
)

// layouts gives each link header's size, and where in it the EtherType is, or
// -1 if the IP version must tell.
var layouts = map[LinkType]struct{ size, etherType int }{
	Ethernet: {14, 12}, Cooked: {16, 14}, Cooked2: {20, 0}, Null: {4, -1}, Loop: {4, -1},
	Raw: {0, -1}, rawBSD: {0, -1}, rawOpen: {0, -1}, RawIPv4: {0, -1}, RawIPv6: {0, -1},
}

func (l LinkType) check() error {
	if _, ok := layouts[l]; !ok {
		return fmt.Errorf("link type %d is not supported; capture as Ethernet, Linux cooked (tcpdump -i any) or raw IP", l)
	}
	return nil
}

// readCooked takes the direction and interface from a Linux cooked header.
func (p *Packet) readCooked() {
	const outgoing = 4 // every other packet type is a way of arriving
	var packetType byte
	switch {
	case p.Link == Cooked && len(p.Data) >= 2:
		packetType = p.Data[1]
	case p.Link == Cooked2 && len(p.Data) >= 11:
		packetType, p.Seen = p.Data[10], Place{Interface: int(binary.BigEndian.Uint32(p.Data[4:]))}
	default:
		return
	}
	p.Seen.Direction = In
	if packetType == outgoing {
		p.Seen.Direction = Out
	}
}

// Header returns what was captured of the packet's link header.
func (p Packet) Header() []byte { return p.Data[:min(len(p.Data), layouts[p.Link].size)] }

// Network returns the packet's EtherType and what was captured after its link
// header, and how long the packet would be as an Ethernet frame.
func (p Packet) Network() (etherType uint16, rest []byte, frameLength int) {
	layout := layouts[p.Link]
	if frameLength = max(p.Length-layout.size+packet.EthernetSize, packet.EthernetSize); len(p.Data) <= layout.size {
		return 0, nil, frameLength
	}
	switch rest = p.Data[layout.size:]; {
	case layout.etherType >= 0:
		etherType = binary.BigEndian.Uint16(p.Data[layout.etherType:])
	case rest[0]>>4 == 4:
		etherType = packet.TypeIPv4
	case rest[0]>>4 == 6:
		etherType = packet.TypeIPv6
	}
	return etherType, rest, frameLength
}
