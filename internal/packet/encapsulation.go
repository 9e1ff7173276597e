package packet

import "math/bits"

// Protocols that carry another IP packet.
const (
	protocolIPIP     = 4
	protocolIPv6InIP = 41
	protocolGRE      = 47
)

// The EtherType of a whole Ethernet frame, in GRE and Geneve.
const typeBridged = 0x6558

// encapsulated returns the packet that fills the rest of a VXLAN, Geneve, GRE or
// IP-in-IP packet, or nil. ip must end where its header says. UDP tunnels are
// known by their headers, since they may use any port.
func (ip IP) encapsulated() IP {
	const (
		udpSize, vxlanSize, geneveSize = 8, 8, 8
		vxlanHasVNI                    = 0x08
		greChecksum, greKey, greOrder  = 0x80, 0x20, 0x10
	)
	protocol, offset := ip.transport()
	if offset == 0 || offset+IPv4Size > len(ip) {
		return nil
	}
	etherType, header := uint16(0), ip[offset:]
	switch {
	case protocol == protocolIPIP:
		etherType = TypeIPv4
	case protocol == protocolIPv6InIP:
		etherType = TypeIPv6
	case protocol == protocolGRE:
		etherType = be.Uint16(header[2:])
		offset += 4 + 4*bits.OnesCount8(header[0]&(greChecksum|greKey|greOrder))
	case protocol == UDP && header[udpSize]>>6 == 0 && be.Uint16(header[udpSize+2:]) == typeBridged:
		etherType = typeBridged
		offset += udpSize + geneveSize + 4*int(header[udpSize])
	case protocol == UDP && header[udpSize]&vxlanHasVNI != 0:
		etherType = typeBridged
		offset += udpSize + vxlanSize
	}
	rest := []byte(ip[min(offset, len(ip)):])
	if etherType == typeBridged && len(rest) >= EthernetSize {
		etherType, rest = SkipTags(be.Uint16(rest[12:]), rest[EthernetSize:])
	}
	if inner := AsIP(etherType, rest); inner != nil && inner.size() == len(inner) {
		return inner
	}
	return nil
}
