package packet

// Segmenter cuts a TCP or UDP packet that segmentation offload left whole into
// the frames that would have been on a wire.
type Segmenter struct {
	headers, payload []byte
	ipAt, l4At       int
	protocol         byte
	size, index      int
}

// Reset starts on a frame whose segments carry size bytes each. It reports
// false if the frame is not plain TCP or UDP with its header at transportAt,
// as for a tunnel.
func (s *Segmenter) Reset(frame []byte, transportAt, size int) bool {
	*s = Segmenter{}
	ip := FindIP(frame)
	if ip == nil || size < 1 {
		return false
	}
	protocol, offset := ip.transport()
	ipAt := len(frame) - len(ip)
	l4At := ipAt + offset
	if offset == 0 || l4At != transportAt {
		return false
	}
	end := l4At + 8
	if protocol == TCP && l4At+20 <= len(frame) {
		end = l4At + max(int(frame[l4At+12]>>4)*4, 20)
	} else if protocol != UDP {
		return false
	}
	if end >= len(frame) {
		return false
	}
	*s = Segmenter{headers: frame[:end], payload: frame[end:], ipAt: ipAt, l4At: l4At, protocol: protocol, size: size}
	return true
}

// NextLen returns the length of the next frame, or 0 when none remains.
func (s *Segmenter) NextLen() int {
	if len(s.payload) == 0 {
		return 0
	}
	return len(s.headers) + min(s.size, len(s.payload))
}

// Next writes the next frame to out, which must be NextLen bytes long.
func (s *Segmenter) Next(out []byte) {
	s.payload = s.payload[copy(out[copy(out, s.headers):], s.payload):]
	ip, l4 := IP(out[s.ipAt:]), out[s.l4At:]
	if ip.v4() {
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(s.index))
		be.PutUint16(ip[10:], 0)
		be.PutUint16(ip[10:], Checksum(out[s.ipAt:s.l4At]))
	} else {
		be.PutUint16(ip[4:], uint16(len(ip)-IPv6Size))
	}
	if s.protocol == TCP {
		const fin, psh, cwr = 0x01, 0x08, 0x80
		be.PutUint32(l4[4:], be.Uint32(l4[4:])+uint32(s.index*s.size))
		if s.index > 0 {
			l4[13] &^= cwr
		}
		if len(s.payload) > 0 {
			l4[13] &^= fin | psh
		}
	} else {
		be.PutUint16(l4[4:], uint16(len(l4)))
	}
	field := checksumField(s.protocol)
	be.PutUint16(l4[field:], ip.PseudoSum(s.protocol, len(l4)))
	FinishAt(l4, field)
	s.index++
}
