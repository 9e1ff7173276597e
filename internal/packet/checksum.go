package packet

import "math/bits"

// sum adds b to a one's complement sum (RFC 1071), eight bytes at a time.
func sum(total uint64, b []byte) uint64 {
	var carry uint64
	for ; len(b) >= 32; b = b[32:] {
		total, carry = bits.Add64(total, be.Uint64(b), carry)
		total, carry = bits.Add64(total, be.Uint64(b[8:]), carry)
		total, carry = bits.Add64(total, be.Uint64(b[16:]), carry)
		total, carry = bits.Add64(total, be.Uint64(b[24:]), carry)
	}
	total = total>>32 + total&0xffffffff + carry
	for ; len(b) >= 4; b = b[4:] {
		total += uint64(be.Uint32(b))
	}
	for i, last := range b {
		total += uint64(last) << (8 * (1 - i&1))
	}
	return total
}

// fold reduces a sum to 16 bits. Adding a value to itself rotated by half its
// width leaves the sum of the halves, carry included, in the upper half.
func fold(total uint64) uint16 {
	half := uint32((total + bits.RotateLeft64(total, 32)) >> 32)
	return uint16((half + bits.RotateLeft32(half, 16)) >> 16)
}

// Checksum returns the Internet checksum of b, which is 0 if b holds a right one.
func Checksum(b []byte) uint16 { return ^fold(sum(0, b)) }

// PseudoSum returns the sum of the pseudo-header, which is what an unfinished checksum holds.
func (ip IP) PseudoSum(protocol byte, length int) uint16 {
	return fold(sum(uint64(protocol)+uint64(length), ip.addresses()))
}

// size is the packet's length by its own header.
func (ip IP) size() int {
	if ip.v4() {
		return int(be.Uint16(ip[2:]))
	}
	return IPv6Size + int(be.Uint16(ip[4:]))
}

// ChecksumField returns where a protocol keeps its checksum, or 0.
func ChecksumField(protocol byte) int {
	switch protocol {
	case TCP:
		return 16
	case UDP:
		return 6
	}
	return 0
}

// FinishAt completes a checksum that its sender left to the hardware. The field
// at b[field:] holds the pseudo-header's sum, and b is what remains to be added.
func FinishAt(b []byte, field int) {
	if field+2 > len(b) {
		return
	}
	check := Checksum(b)
	if check == 0 && field == ChecksumField(UDP) {
		check = 0xffff // to UDP, 0 means that there is none
	}
	be.PutUint16(b[field:], check)
}

// FinishOffloaded completes a TCP or UDP checksum that was left to hardware
// that a virtual device does not have, in a tunnel too. XDP is not told of this,
// but the field then holds exactly the pseudo-header's sum. A finished checksum
// that happens to equal that sum is computed again, to the same value.
func FinishOffloaded(frame []byte) {
	if len(frame) >= 54 && plainAndFinished((*[54]byte)(frame)) {
		return
	}
	ip := FindIP(frame)
	if ip == nil || ip.size() > len(ip) || ip.size() < IPv4Size {
		return
	}
	ip = ip[:ip.size()]
	if ip.unfinished() {
		ip.finish()
		return
	}
	// A tunnel's own UDP checksum already allows for the finished inner one. If it
	// is right as the packet stands, the inner one was meant as it is.
	if inner := ip.encapsulated(); inner != nil && inner.unfinished() && !ip.hasRightUDPChecksum() {
		inner.finish()
	}
}

// plainAndFinished clears most packets in a few loads: those that are untagged
// IPv4 without options, and TCP or too short for a tunnel.
func plainAndFinished(frame *[54]byte) bool {
	const shortestTunnel = IPv4Size + 8 // an inner IP and UDP header
	protocol, length := frame[23], uint64(be.Uint16(frame[16:])-IPv4Size)
	field := be.Uint16(frame[40:])
	if protocol == TCP {
		field = be.Uint16(frame[50:])
	}
	return be.Uint32(frame[12:])>>8 == TypeIPv4<<8|0x45 && (protocol == TCP || length < shortestTunnel) &&
		field != fold(uint64(be.Uint32(frame[26:]))+uint64(be.Uint32(frame[30:]))+uint64(protocol)+length)
}

// unfinished reports whether the checksum field holds just the pseudo-header's sum.
func (ip IP) unfinished() bool {
	protocol, offset := ip.transport()
	field := ChecksumField(protocol)
	return field != 0 && offset != 0 && offset+field+2 <= len(ip) && be.Uint16(ip[offset+field:]) == ip.PseudoSum(protocol, len(ip)-offset)
}

func (ip IP) finish() {
	protocol, offset := ip.transport()
	FinishAt(ip[offset:], ChecksumField(protocol))
}

func (ip IP) hasRightUDPChecksum() bool {
	protocol, offset := ip.transport()
	return protocol == UDP && be.Uint16(ip[offset+ChecksumField(UDP):]) != 0 &&
		fold(sum(uint64(ip.PseudoSum(UDP, len(ip)-offset)), ip[offset:])) == 0xffff
}
