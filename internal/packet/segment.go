package packet

import "github.com/weir-router/weir/internal/packet/frame"

// TCP's flags, and the places of fields in its header.
const (
	tcpFIN, tcpSYN, tcpRST, tcpPSH, tcpURG, tcpCWR = 0x01, 0x02, 0x04, 0x08, 0x20, 0x80
	tcpSequenceAt, tcpFlagsAt                      = 4, 13

	// ofTheLast is the flags that only a long packet's last segment has.
	ofTheLast = tcpFIN | tcpPSH
)

// Segmenter cuts a long packet, which is TCP or UDP that segmentation offload left
// whole, into the frames that would have been on a wire. The packet may be in a tunnel.
//
// It writes only headers, so that the caller can read each payload straight into place.
type Segmenter struct {
	// KeepCWR gives TCP's CWR flag to every segment, as Accurate ECN needs, and not only to the first.
	KeepCWR bool

	headers, payload  []byte
	outer, inner      layer // the same, unless there is a tunnel
	size, index, left int
	// segment describes each frame. It is zero if they could never be joined again.
	segment frame.Segment
}

// Reset starts on a frame whose segments carry size bytes each. transportAt is
// where the sender says that the TCP or UDP header is, or 0 if it does not say.
// Reset reads only headers, and reports false if the frame is not one that it can cut.
func (s *Segmenter) Reset(long []byte, transportAt, size int) bool {
	*s = Segmenter{}
	outer := FindIP(long)
	if outer == nil || size < 1 {
		return false
	}
	ip := outer
	if _, offset := ip.transport(); transportAt > len(long)-len(ip)+offset {
		ip = outer.encapsulated()
	}
	if ip == nil {
		return false
	}
	protocol, offset := ip.transport()
	l4At := len(long) - len(ip) + offset
	if offset == 0 || transportAt != 0 && transportAt != l4At {
		return false
	}
	end := l4At + 8
	if protocol == TCP && l4At+20 <= len(long) {
		end = l4At + max(int(long[l4At+12]>>4)*4, 20)
	} else if protocol != UDP {
		return false
	}
	if end >= len(long) {
		return false
	}
	s.headers, s.payload, s.size, s.left = long[:end], long[end:], size, (len(long)-end+size-1)/size
	s.outer, s.inner = layerAt(long, len(long)-len(outer)), layerAt(long, len(long)-len(ip))
	// Linux takes a long packet from a program only if it is plain IP, tagged or not.
	if _, plain := SkipTags(be.Uint16(long[12:]), long[EthernetSize:]); len(plain) == len(ip) && end <= frame.HeadSize {
		s.segment = frame.Segment{Network: uint8(s.inner.ipAt), Transport: uint8(l4At), Payload: uint8(end), Protocol: protocol, Unfinished: true}
	}
	return true
}

// Left returns how many frames remain.
func (s *Segmenter) Left() int { return s.left }

// HeadersLen returns how many bytes of each frame come before its payload.
func (s *Segmenter) HeadersLen() int { return len(s.headers) }

// Payload returns the part of the long packet that a remaining frame carries. The next is frame 0.
func (s *Segmenter) Payload(i int) []byte {
	return s.payload[i*s.size : min((i+1)*s.size, len(s.payload))]
}

// Next writes the next frame's headers to out, which must end with its payload already.
// It returns what should describe the frame.
func (s *Segmenter) Next(out []byte) frame.Segment {
	s.payload, s.left = s.payload[len(out)-copy(out, s.headers):], s.left-1
	l4 := s.inner.resize(out, len(out), s.index)
	if s.inner.protocol == TCP {
		be.PutUint32(l4[tcpSequenceAt:], be.Uint32(s.headers[s.inner.l4At+tcpSequenceAt:])+uint32(s.index*s.size))
		if s.index > 0 && !s.KeepCWR {
			l4[tcpFlagsAt] &^= tcpCWR
		}
		if s.left > 0 {
			l4[tcpFlagsAt] &^= ofTheLast
		}
	}
	s.inner.startChecksum(l4, len(l4))
	if !s.segment.Unfinished {
		FinishAt(l4, ChecksumField(s.inner.protocol))
		s.mendWrappers(out)
	}
	s.index++
	return s.segment
}

// Cut returns the next frame, copied and finished, in place of what buffer held.
func (s *Segmenter) Cut(buffer []byte) []byte {
	out := append(append(buffer[:0], s.headers...), s.Payload(0)...)
	if s.Next(out).Unfinished {
		FinishAt(out[s.inner.l4At:], ChecksumField(s.inner.protocol))
	}
	return out
}

// mendWrappers makes any PPPoE and tunnel headers right for a finished segment.
func (s *Segmenter) mendWrappers(out []byte) {
	const greChecksum = 0x80
	resizePPPoE(out)
	if s.outer.ipAt == s.inner.ipAt {
		return
	}
	switch l4 := s.outer.resize(out, len(out), s.index); {
	case s.outer.protocol == UDP && be.Uint16(l4[ChecksumField(UDP):]) != 0:
		s.outer.startChecksum(l4, len(l4))
		FinishAt(l4, ChecksumField(UDP))
	case s.outer.protocol == protocolGRE && l4[0]&greChecksum != 0:
		be.PutUint16(l4[4:], 0)
		be.PutUint16(l4[4:], Checksum(l4))
	}
}

// WithoutJumbo removes the hop-by-hop header in which Linux's BIG TCP gives the length of
// a long packet (RFC 2675), since no segment may have it. transportAt moves with the rest.
func WithoutJumbo(long []byte, transportAt int) (_ []byte, movedTo int) {
	const size, jumbo = 8, 0x00c204 // the header's length, and the option's type and length
	ip := FindIP(long)
	if len(ip) < IPv6Size+size || ip.v4() || ip[6] != 0 || be.Uint32(ip[IPv6Size:])&0xffffff != jumbo {
		return long, transportAt
	}
	ip[6] = ip[IPv6Size]
	copy(long[size:], long[:len(long)-len(ip)+IPv6Size])
	return long[size:], max(transportAt-size, 0)
}

// layer is an IP header, with what it takes to write it quickly for packets of other lengths.
type layer struct {
	ipAt, l4At int
	protocol   byte
	v4         bool
	id         uint16
	// The sums leave out the lengths, and the first also the identification and the checksum.
	headerSum, pseudoSum uint64
}

func layerAt(b []byte, ipAt int) layer {
	ip := IP(b[ipAt:])
	protocol, offset := ip.transport()
	l := layer{ipAt: ipAt, l4At: ipAt + offset, protocol: protocol, v4: ip.v4(), pseudoSum: uint64(ip.PseudoSum(protocol, 0))}
	if l.v4 {
		l.id, l.headerSum = be.Uint16(ip[4:]), sum(uint64(be.Uint16(ip))+uint64(be.Uint32(ip[6:])), ip[12:offset])
	}
	return l
}

// resize gives a copy of the headers the lengths of a frame of size bytes, and the
// identification of a segment. It returns what follows the IP header.
func (l *layer) resize(b []byte, size, index int) (l4 []byte) {
	ip, length := (*[IPv4Size]byte)(b[l.ipAt:]), uint16(size-l.ipAt)
	if l.v4 {
		id := l.id + uint16(index)
		be.PutUint32(ip[2:], uint32(length)<<16|uint32(id))
		be.PutUint16(ip[10:], ^fold(l.headerSum+uint64(length)+uint64(id)))
	} else {
		be.PutUint16(ip[4:], length-IPv6Size)
	}
	l4 = b[l.l4At:]
	if l.protocol == UDP {
		be.PutUint16(l4[4:], uint16(size-l.l4At))
	}
	return l4
}

// startChecksum writes an unfinished checksum for a TCP or UDP packet of length bytes.
func (l *layer) startChecksum(l4 []byte, length int) {
	be.PutUint16(l4[ChecksumField(l.protocol):], fold(l.pseudoSum+uint64(length)))
}

// Finished returns a frame's bytes as they would be on a wire.
func Finished(m *frame.Memory, f frame.Frame) []byte {
	b := m.Bytes(f)
	if s := m.Segment(f); s != nil && s.Unfinished {
		FinishAt(b[s.Transport:], ChecksumField(s.Protocol))
		s.Unfinished = false
	}
	return b
}

// FinishAll is Finished for a batch.
func FinishAll(m *frame.Memory, frames []frame.Frame) {
	for _, f := range frames {
		if m.Segment(f) != nil {
			Finished(m, f)
		}
	}
}

// Detached is Finished for a caller that may damage the frame. It will not be joined
// to others, which would give it a right checksum again.
func Detached(m *frame.Memory, f frame.Frame) []byte {
	b := Finished(m, f)
	if s := m.Segment(f); s != nil {
		*s = frame.Segment{}
	}
	return b
}
