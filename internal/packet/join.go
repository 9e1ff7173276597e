package packet

import (
	"encoding/binary"

	"github.com/weir-router/weir/internal/packet/frame"
)

// This file undoes Segmenter. Frames are joined only if cutting the result would give
// the same frames again, so a segment that was dropped or marked splits its long packet.

// Joinable returns how many frames, from the first, could leave as one long packet of at
// most longest bytes. The first must be a segment, and the answer is at least 1.
func Joinable(m *frame.Memory, frames []frame.Frame, longest int) (n int) {
	s, first := *m.Segment(frames[0]), m.Head(frames[0])
	// A device may not be able to keep CWR to the first segment.
	const alone = tcpSYN | tcpRST | tcpURG | tcpCWR | ofTheLast
	tcp, v4 := s.Protocol == TCP, first[s.Network]>>4 == 4
	if tcp && first[s.Transport+tcpFlagsAt]&alone != 0 {
		return 1
	}
	common := commonBits(s, v4)
	idAt, sequenceAt := s.Network+4, s.Transport+tcpSequenceAt
	size, total := frames[0].Len()-int(s.Payload), frames[0].Len()
	for n = 1; n < len(frames); n++ {
		f := frames[n]
		next, head, carried := m.Segment(f), m.Head(f), f.Len()-int(s.Payload)
		if total += carried; next == nil || next.Payload != s.Payload || carried > size || total > longest ||
			differ(first, head, &common, int(s.Payload)) ||
			v4 && be.Uint16(head[idAt:]) != be.Uint16(first[idAt:])+uint16(n) ||
			tcp && be.Uint32(head[sequenceAt:]) != be.Uint32(first[sequenceAt:])+uint32(n*size) {
			break
		}
		if carried < size || tcp && head[s.Transport+tcpFlagsAt]&ofTheLast != 0 {
			return n + 1
		}
	}
	return n
}

var allBits = func() (h frame.Head) {
	for i := range h {
		h[i] = 0xff
	}
	return h
}()

// commonBits returns a mask of what all the segments of a long packet have alike.
func commonBits(s frame.Segment, v4 bool) (mask frame.Head) {
	copy(mask[:s.Payload], allBits[:])
	ip, l4 := mask[s.Network:], mask[s.Transport:]
	be.PutUint16(ip[4:], 0) // IPv4's identification, or IPv6's length
	if v4 {
		be.PutUint16(ip[2:], 0)
		be.PutUint16(ip[10:], 0)
	}
	be.PutUint32(l4[4:], 0) // TCP's sequence number, or UDP's length and checksum
	if s.Protocol == TCP {
		l4[tcpFlagsAt] &^= ofTheLast
		be.PutUint16(l4[ChecksumField(TCP):], 0)
	}
	return mask
}

// differ compares two heads under a mask, which is clear from size on.
func differ(a, b, mask *frame.Head, size int) bool {
	var bits uint64
	for i := 0; i < size && i <= frame.HeadSize-8; i += 8 {
		bits |= (binary.NativeEndian.Uint64(a[i:]) ^ binary.NativeEndian.Uint64(b[i:])) & binary.NativeEndian.Uint64(mask[i:])
	}
	return bits != 0
}

// Join writes the headers of the long packet that some Joinable frames make. Their
// payloads follow those, and the checksum is unfinished.
func Join(headers *frame.Head, m *frame.Memory, frames []frame.Frame) {
	s := m.Segment(frames[0])
	*headers = *m.Head(frames[0])
	size := frame.TotalLen(frames) - (len(frames)-1)*int(s.Payload)
	l := layerAt(headers[:], int(s.Network))
	l4 := l.resize(headers[:], size, 0)
	l.startChecksum(l4, size-l.l4At)
	if s.Protocol == TCP {
		l4[tcpFlagsAt] = m.Head(frames[len(frames)-1])[s.Transport+tcpFlagsAt]
	}
}
