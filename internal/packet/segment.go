package packet

// Segmenter cuts a TCP or UDP packet that segmentation offload left whole into
// the frames that would have been on a wire. The packet may be in a tunnel.
type Segmenter struct {
	headers, payload []byte
	outerAt, ipAt    int // the same, unless there is a tunnel
	size, index      int
}

// Reset starts on a frame whose segments carry size bytes each. transportAt is
// where the sender says that the TCP or UDP header is, or 0 if it does not say.
// Reset reports false if the frame is not one that it can cut.
func (s *Segmenter) Reset(frame []byte, transportAt, size int) bool {
	*s = Segmenter{}
	outer := FindIP(frame)
	if outer == nil || size < 1 {
		return false
	}
	ip := outer
	if _, offset := ip.transport(); transportAt > len(frame)-len(ip)+offset {
		ip = outer.encapsulated()
	}
	if ip == nil {
		return false
	}
	protocol, offset := ip.transport()
	l4At := len(frame) - len(ip) + offset
	if offset == 0 || transportAt != 0 && transportAt != l4At {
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
	*s = Segmenter{headers: frame[:end], payload: frame[end:], outerAt: len(frame) - len(outer), ipAt: len(frame) - len(ip), size: size}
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
	resizePPPoE(out)
	ip := IP(out[s.ipAt:])
	protocol, l4 := s.resize(ip)
	if protocol == TCP {
		const fin, psh, cwr = 0x01, 0x08, 0x80
		be.PutUint32(l4[4:], be.Uint32(l4[4:])+uint32(s.index*s.size))
		if s.index > 0 {
			l4[13] &^= cwr
		}
		if len(s.payload) > 0 {
			l4[13] &^= fin | psh
		}
	}
	ip.setChecksum(protocol, l4)
	if s.outerAt != s.ipAt {
		s.mendTunnel(out[s.outerAt:])
	}
	s.index++
}

// resize makes a segment's lengths and identification its own, and returns its
// protocol and payload.
func (s *Segmenter) resize(ip IP) (protocol byte, l4 []byte) {
	protocol, offset := ip.transport()
	if ip.v4() {
		be.PutUint16(ip[2:], uint16(len(ip)))
		be.PutUint16(ip[4:], be.Uint16(ip[4:])+uint16(s.index))
		be.PutUint16(ip[10:], 0)
		be.PutUint16(ip[10:], Checksum(ip[:offset]))
	} else {
		be.PutUint16(ip[4:], uint16(len(ip)-IPv6Size))
	}
	l4 = ip[offset:]
	if protocol == UDP {
		be.PutUint16(l4[4:], uint16(len(l4)))
	}
	return protocol, l4
}

func (s *Segmenter) mendTunnel(outer IP) {
	const greChecksum = 0x80
	switch protocol, l4 := s.resize(outer); {
	case protocol == UDP && be.Uint16(l4[checksumField(UDP):]) != 0:
		outer.setChecksum(UDP, l4)
	case protocol == protocolGRE && l4[0]&greChecksum != 0:
		be.PutUint16(l4[4:], 0)
		be.PutUint16(l4[4:], Checksum(l4))
	}
}

func (ip IP) setChecksum(protocol byte, l4 []byte) {
	field := checksumField(protocol)
	be.PutUint16(l4[field:], ip.PseudoSum(protocol, len(l4)))
	FinishAt(l4, field)
}
