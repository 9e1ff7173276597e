package packet

// ClearDSCP puts a packet in the default class, and keeps its ECN bits.
func (ip IP) ClearDSCP() {
	if ip == nil || ip.TOS()>>2 == 0 {
		return
	}
	if ip.v4() {
		ip.setFirstWord(be.Uint16(ip) &^ 0x00fc)
	} else {
		be.PutUint16(ip, be.Uint16(ip)&^0x0fc0)
	}
}

// setFirstWord changes an IPv4 header's first two bytes, and mends its checksum by
// equation 3 of RFC 1624: HC' = ~(~HC + ~m + m').
func (ip IP) setFirstWord(word uint16) {
	be.PutUint16(ip[10:], ^fold(uint64(^be.Uint16(ip[10:]))+uint64(^be.Uint16(ip))+uint64(word)))
	be.PutUint16(ip, word)
}
