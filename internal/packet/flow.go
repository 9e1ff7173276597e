package packet

import (
	"math/bits"
	"net/netip"
)

// FlowHash hashes the addresses, protocol and ports, and in a tunnel those of the
// inner packet too. Packets that are not IP all share one value.
func (ip IP) FlowHash(seed uint64) uint32 {
	if ip == nil {
		return uint32(seed)
	}
	protocol, offset := ip.transport()
	return ip.flowHash(seed, protocol, offset)
}

func (ip IP) flowHash(seed uint64, protocol byte, offset int) uint32 {
	for a := ip.addresses(); len(a) >= 8; a = a[8:] {
		seed = mix(seed ^ be.Uint64(a))
	}
	if !hasPorts(protocol) {
		if inner := ip.tunnelled(protocol, offset); inner != nil {
			return inner.FlowHash(seed)
		}
	}
	return endHash(seed, protocol, ip.ports(protocol, offset))
}

func endHash(addresses uint64, protocol byte, ports uint32) uint32 {
	return uint32(mix(mix(addresses^uint64(protocol)^uint64(ports)<<8)) >> 32)
}

func hasPorts(protocol byte) bool { return protocol == TCP || protocol == UDP || protocol == sctp }

// ports returns the source and destination ports, or 0 if there are none in sight.
func (ip IP) ports(protocol byte, offset int) uint32 {
	if !hasPorts(protocol) || offset == 0 || offset+4 > len(ip) {
		return 0
	}
	return be.Uint32(ip[offset:])
}

func mix(x uint64) uint64 {
	high, low := bits.Mul64(x^0xa0761d6478bd642f, 0xe7037ed1a0b428db)
	return high ^ low
}

// HostID identifies a host in 32 bits: its IPv4 address, or a hash of its IPv6
// address. address has 4 or 16 bytes.
func HostID(address []byte) uint32 {
	if len(address) == 4 {
		return be.Uint32(address)
	}
	return uint32(mix(mix(be.Uint64(address)) ^ be.Uint64(address[8:])))
}

// Tuple names a flow. The zero value stands for packets that are not IP.
type Tuple struct {
	source, destination         [16]byte
	addressSize                 uint8
	Protocol                    uint8
	SourcePort, DestinationPort uint16 // 0 unless the protocol is TCP, UDP or SCTP
}

// NewTuple returns the tuple of a flow between two addresses of 4 or of 16 bytes.
func NewTuple(source, destination []byte, protocol uint8, sourcePort, destinationPort uint16) Tuple {
	t := Tuple{addressSize: uint8(len(source)), Protocol: protocol}
	copy(t.source[:], source)
	copy(t.destination[:], destination)
	if hasPorts(protocol) {
		t.SourcePort, t.DestinationPort = sourcePort, destinationPort
	}
	return t
}

// Tuple returns the tuple in ip's own headers.
func (ip IP) Tuple() Tuple {
	if ip == nil {
		return Tuple{}
	}
	a, ports := ip.addresses(), ip.ports(ip.transport())
	protocol, _ := ip.transport()
	return NewTuple(a[:len(a)/2], a[len(a)/2:], protocol, uint16(ports>>16), uint16(ports))
}

// Innermost returns the packet inside any tunnels.
func (ip IP) Innermost() IP {
	for ip != nil {
		inner := ip.tunnelled(ip.transport())
		if inner == nil {
			break
		}
		ip = inner
	}
	return ip
}

// Source returns the source address, which is invalid in the zero Tuple.
func (t *Tuple) Source() netip.Addr {
	a, _ := netip.AddrFromSlice(t.source[:t.addressSize])
	return a
}

// Destination returns the destination address, likewise.
func (t *Tuple) Destination() netip.Addr {
	a, _ := netip.AddrFromSlice(t.destination[:t.addressSize])
	return a
}

// Hash hashes the whole tuple.
func (t *Tuple) Hash(seed uint64) uint64 {
	for i := 0; i < int(t.addressSize); i += 8 {
		seed = mix(mix(seed^be.Uint64(t.source[i:])) ^ be.Uint64(t.destination[i:]))
	}
	return mix(mix(seed ^ uint64(t.Protocol)<<32 ^ uint64(t.SourcePort)<<16 ^ uint64(t.DestinationPort)))
}
