package pcap

import (
	"cmp"
	"encoding/binary"
	"iter"
	"math"
	"math/bits"
	"strings"
	"time"
)

// Block types.
const (
	sectionHeader        = 0x0a0d0d0a
	interfaceDescription = 1
	obsoletePacket       = 2
	simplePacket         = 3
	enhancedPacket       = 6
)

const (
	maxBlock      = 2 * MaxPacket // of a kind that we read
	maxOtherBlock = 128 << 20     // of a kind that we skip
	maxInterfaces = 1 << 16
	maxName       = 256
)

type pcapngInterface struct {
	name      string
	link      LinkType
	snap      uint32
	perSecond uint64 // timestamp units
	offset    int64  // seconds
}

// nextBlock reads blocks until one is a packet.
func (r *Reader) nextBlock() (Packet, error) {
	for {
		kind, body, err := r.block()
		if err != nil {
			return Packet{}, err
		}
		switch kind {
		case sectionHeader:
			r.interfaces = r.interfaces[:0]
		case interfaceDescription:
			if len(body) < 8 || len(r.interfaces) == maxInterfaces {
				return Packet{}, r.damaged("an interface description makes no sense")
			}
			r.interfaces = append(r.interfaces, r.describe(body))
			r.link = r.interfaces[len(r.interfaces)-1].link
		case enhancedPacket, obsoletePacket, simplePacket:
			return r.packetIn(kind, body)
		}
	}
}

// block reads a block, and returns its body if it is of a kind that matters.
func (r *Reader) block() (kind uint32, body []byte, err error) {
	if err := r.atEnd(); err != nil {
		return 0, nil, err
	}
	header, err := r.in.Peek(12)
	if err != nil {
		return 0, nil, cutShort(err)
	}
	if kind = r.order.Uint32(header); kind == sectionHeader {
		switch string(header[8:]) {
		case "\x1a\x2b\x3c\x4d":
			r.order = binary.BigEndian
		case "\x4d\x3c\x2b\x1a":
			r.order = binary.LittleEndian
		default:
			return 0, nil, r.damaged("a section has no byte-order mark")
		}
	}
	size, wanted := r.order.Uint32(header[4:]), kind >= interfaceDescription && kind <= simplePacket || kind == enhancedPacket
	if size < 12 || size%4 != 0 || size > maxOtherBlock || wanted && size > maxBlock {
		return 0, nil, r.damaged("a block claims a length of %d bytes", size)
	}
	skip := 8
	if !wanted {
		skip = int(size) - 4
	}
	if _, err := r.in.Discard(skip); err != nil {
		return 0, nil, cutShort(err)
	}
	if body, err = r.take(int(size) - skip); err != nil {
		return 0, nil, err
	}
	if again := r.order.Uint32(body[len(body)-4:]); again != size {
		return 0, nil, r.damaged("a block's length is %d at its start and %d at its end", size, again)
	}
	return kind, body[:len(body)-4], nil
}

// options yields the code and value of each option in b.
func (r *Reader) options(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for len(b) >= 4 {
			code, size := r.order.Uint16(b), int(r.order.Uint16(b[2:]))
			b = b[4:]
			if size > len(b) || !yield(code, b[:size]) {
				return
			}
			b = b[min(padded(size), len(b)):]
		}
	}
}

func padded(size int) int { return (size + 3) &^ 3 }

func (r *Reader) describe(body []byte) pcapngInterface {
	const name, resolution, offset = 2, 9, 14
	i := pcapngInterface{link: LinkType(r.order.Uint16(body)), snap: r.order.Uint32(body[4:]), perSecond: 1e6}
	for code, value := range r.options(body[8:]) {
		switch {
		case code == name && len(value) <= maxName:
			i.name = strings.TrimRight(string(value), "\x00")
		case code == resolution && len(value) == 1 && value[0] >= 0x80:
			i.perSecond = 1 << (value[0] & 63)
		case code == resolution && len(value) == 1:
			i.perSecond = uint64(math.Pow10(int(min(value[0], 19))))
		case code == offset && len(value) == 8:
			i.offset = int64(r.order.Uint64(value))
		}
	}
	return i
}

// direction reads a packet's options. The low two bits of its flags say which way it went.
func (r *Reader) direction(options []byte) Direction {
	const flags = 2
	for code, value := range r.options(options) {
		if code == flags && len(value) == 4 && r.order.Uint32(value)&3 <= uint32(Out) {
			return Direction(r.order.Uint32(value) & 3)
		}
	}
	return Unknown
}

func (r *Reader) packetIn(kind uint32, body []byte) (Packet, error) {
	start := 20
	if kind == simplePacket {
		start = 4
	}
	if len(body) < start {
		return Packet{}, r.damaged("a packet block is too short")
	}
	var id uint32
	switch kind {
	case enhancedPacket:
		id = r.order.Uint32(body)
	case obsoletePacket:
		id = uint32(r.order.Uint16(body))
	}
	if int(id) >= len(r.interfaces) {
		return Packet{}, r.damaged("it is from interface %d, which was never described", id)
	}
	from, length := r.interfaces[id], r.order.Uint32(body[start-4:])
	captured := min(length, cmp.Or(from.snap, length))
	p := Packet{Link: from.link, Length: int(length), Seen: Place{Interface: int(id), Name: from.name}}
	if kind != simplePacket { // which has no time of its own
		captured = r.order.Uint32(body[12:])
		ticks := uint64(r.order.Uint32(body[4:]))<<32 | uint64(r.order.Uint32(body[8:]))
		high, low := bits.Mul64(ticks%from.perSecond, 1e9)
		nanoseconds, _ := bits.Div64(high, low, from.perSecond)
		p.Time = time.Unix(int64(ticks/from.perSecond)+from.offset, int64(nanoseconds))
	}
	if err := r.checkLengths(captured, length); err != nil {
		return Packet{}, err
	}
	if int(captured) > len(body)-start {
		return Packet{}, r.damaged("it claims %d bytes in a block of %d", captured, len(body))
	}
	p.Data = body[start:][:captured]
	if kind != simplePacket {
		p.Seen.Direction = r.direction(body[min(start+padded(len(p.Data)), len(body)):])
	}
	return p, from.link.check()
}
