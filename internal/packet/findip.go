package packet

import "github.com/weir-router/weir/internal/packet/frame"

// EtherTypes and PPP protocols of the headers that the parser sees through.
const (
	typeFirstHeader   = 0x8100 // the least of them, a VLAN tag
	typeMPLS          = 0x8847
	typeMPLSMulticast = 0x8848
	typePPPoE         = 0x8864

	pppIPv4 = 0x0021
	pppIPv6 = 0x0057
)

// FindIP returns the IP packet in a frame, behind any VLAN tags, PPPoE header and
// MPLS labels.
func FindIP(frame []byte) IP { return findIP(frame, 0) }

// FindIPInHead is FindIP for as much of a frame as its head holds.
func FindIPInHead(m *frame.Memory, f frame.Frame) IP {
	head := m.Headers(f)
	return findIP(head, f.Len()-len(head))
}

// findIP is FindIP for the start of a frame, of which unseen more bytes follow.
func findIP(frame []byte, unseen int) IP {
	if len(frame) < EthernetSize {
		return nil
	}
	etherType := be.Uint16(frame[12:])
	if etherType < typeFirstHeader || etherType == TypeIPv6 {
		return AsIP(etherType, frame[EthernetSize:])
	}
	return behind(etherType, frame[EthernetSize:], unseen)
}

// behind returns the IP packet in the bytes that follow an EtherType.
func behind(etherType uint16, b []byte, unseen int) IP {
	etherType, b = SkipTags(etherType, b)
	switch etherType {
	case typePPPoE:
		return inPPPoE(b)
	case typeMPLS, typeMPLSMulticast:
		return inMPLS(b, unseen)
	}
	return AsIP(etherType, b)
}

// inPPPoE reads a session header (RFC 2516): version and type, a code of 0, the
// session, the length and PPP's protocol.
func inPPPoE(b []byte) IP {
	const size = 8
	if len(b) < size || be.Uint16(b) != 0x1100 {
		return nil
	}
	switch be.Uint16(b[6:]) {
	case pppIPv4:
		return AsIP(TypeIPv4, b[size:])
	case pppIPv6:
		return AsIP(TypeIPv6, b[size:])
	}
	return nil
}

// resizePPPoE makes a PPPoE header, if the frame has one, state the frame's length.
func resizePPPoE(frame []byte) {
	const lengthAt, headerSize = 4, 6
	if etherType, rest := SkipTags(be.Uint16(frame[12:]), frame[EthernetSize:]); etherType == typePPPoE {
		be.PutUint16(rest[lengthAt:], uint16(len(rest)-headerSize))
	}
}

// inMPLS skips a label stack (RFC 3032). Nothing says what follows it, and a
// bridged frame may start like an IP header. Marking that would corrupt it, so
// the header's length must also fit the frame, give or take Ethernet's padding.
func inMPLS(b []byte, unseen int) IP {
	const labelSize, mostPadding = 4, 26
	for bottom := false; !bottom; b = b[labelSize:] {
		if len(b) <= labelSize {
			return nil
		}
		bottom = b[2]&1 != 0
	}
	ip := AsIP(TypeIPv4, b)
	if ip == nil {
		ip = AsIP(TypeIPv6, b)
	}
	if ip == nil || uint(len(b)+unseen-ip.size()) > mostPadding {
		return nil
	}
	return ip
}

// tunnelled returns the packet that ip carries in GRE or IP-in-IP, or nil.
// protocol and offset are from transport.
func (ip IP) tunnelled(protocol byte, offset int) IP {
	if offset == 0 || offset >= len(ip) {
		return nil
	}
	switch protocol {
	case protocolIPIP:
		return AsIP(TypeIPv4, ip[offset:])
	case protocolIPv6InIP:
		return AsIP(TypeIPv6, ip[offset:])
	case protocolGRE:
		return inGRE(ip[offset:], max(ip.size()-len(ip), 0))
	}
	return nil
}

// inGRE reads version 0 (RFCs 2784 and 2890), in which a checksum, a key and a
// sequence number each add four bytes.
func inGRE(b []byte, unseen int) IP {
	const routing, version = 0x40, 0x07
	if len(b) < 4 || b[0]&routing != 0 || b[1]&version != 0 {
		return nil
	}
	size := 4 + 4*int(b[0]>>7+b[0]>>5&1+b[0]>>4&1)
	switch etherType := be.Uint16(b[2:]); {
	case len(b) < size:
		return nil
	case etherType == typeBridged:
		return findIP(b[size:], unseen)
	default:
		return behind(etherType, b[size:], unseen)
	}
}
