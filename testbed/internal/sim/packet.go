package sim

import (
	"encoding/binary"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
)

// Lengths, in bytes.
const (
	ethernetHeader = 14
	tcpHeaders     = 52 // IPv4, and TCP with timestamps
	udpHeaders     = 28
	synLength      = 74
	sackOption     = 12
)

// path is one direction of a flow.
type path struct {
	port    *port
	deliver func(*packet)
	head    [ethernetHeader + tcpHeaders]byte // what its packets' headers have in common
}

// packet is what a frame stands for. The frame itself holds only headers, for the bottleneck to read.
type packet struct {
	path   *path
	length int
	// number counts segments. In an ACK it is the next one that is wanted.
	number int
	// stamp is when the packet was sent. An ACK echoes that of the oldest segment that it newly covers.
	stamp time.Duration
	// reports, in an ACK, is how many segments have arrived out of turn. It stands for the SACK blocks.
	reports int

	syn, push, sack bool
	ect, ce         bool
	ece, cwr        bool
	corrupt         bool
}

// Offsets in a frame.
const (
	atTOS, atLength, atProtocol, atAddresses = 15, 16, 23, 26
	atPorts, atAck, atFlags, atOptions       = 34, 42, 46, 54
)

// endpoint is a host's number and a port.
type endpoint struct {
	host byte
	port uint16
}

func newPath(by *port, tcp bool, from, to endpoint, deliver func(*packet)) *path {
	p := &path{port: by, deliver: deliver}
	copy(p.head[12:], []byte{0x08, 0x00, 0x45})
	p.head[atProtocol-1], p.head[atProtocol] = 64, 17
	if tcp {
		p.head[atProtocol] = 6
		copy(p.head[atOptions:], []byte{1, 1, 8, 10})
	}
	copy(p.head[atAddresses:], []byte{198, 18, from.host, 2, 198, 18, to.host, 2})
	binary.BigEndian.PutUint16(p.head[atPorts:], from.port)
	binary.BigEndian.PutUint16(p.head[atPorts+2:], to.port)
	return p
}

// write fills in as much as a bottleneck reads, its filter of ACKs included.
func (p *packet) write(head *frame.Head) {
	const ect0, syn, ack, ece, sackKind = 2, 0x02, 0x10, 0x40, 5
	copy(head[:], p.path.head[:])
	binary.BigEndian.PutUint16(head[atLength:], uint16(p.length-ethernetHeader))
	binary.BigEndian.PutUint32(head[atAck:], uint32(p.number))
	head[atFlags], head[atFlags+1] = (tcpHeaders-20)/4<<4, ack
	if p.ect {
		head[atTOS] = ect0
	}
	if p.syn {
		head[atFlags+1] = syn
	}
	if p.ece {
		head[atFlags+1] |= ece
	}
	if p.sack {
		head[atFlags] += sackOption / 4 << 4
		copy(head[len(p.path.head):], []byte{1, 1, sackKind, sackOption - 2})
	}
}

func marked(head *frame.Head) bool { return head[atTOS]&3 == 3 }
