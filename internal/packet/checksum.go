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

// checksumField returns where a protocol keeps its checksum, or 0.
func checksumField(protocol byte) int {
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
	if check == 0 && field == checksumField(UDP) {
		check = 0xffff // to UDP, 0 means that there is none
	}
	be.PutUint16(b[field:], check)
}

// FinishOffloaded completes a TCP or UDP checksum that was left to hardware
// that a virtual device does not have. XDP is not told of this, but the field
// then holds exactly the pseudo-header's sum. A finished checksum that happens
// to equal that sum is computed again, to the same value.
func FinishOffloaded(frame []byte) {
	// Plain IPv4 with a finished checksum is settled in a few loads.
	if len(frame) >= 54 && be.Uint32(frame[12:])>>8 == TypeIPv4<<8|0x45 {
		field := be.Uint16(frame[40:])
		if frame[23] == TCP {
			field = be.Uint16(frame[50:])
		}
		length := uint64(be.Uint16(frame[16:]) - IPv4Size)
		if field != fold(uint64(be.Uint32(frame[26:]))+uint64(be.Uint32(frame[30:]))+uint64(frame[23])+length) {
			return
		}
	}
	ip := FindIP(frame)
	if ip == nil {
		return
	}
	protocol, offset := ip.transport()
	field, size := checksumField(protocol), ip.size()
	if field == 0 || offset == 0 || size > len(ip) || offset+field+2 > size {
		return
	}
	if be.Uint16(ip[offset+field:]) == ip.PseudoSum(protocol, size-offset) {
		FinishAt(ip[offset:size], field)
	}
}
