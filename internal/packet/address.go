package packet

// Source returns the source address, or nil if there is no packet.
func (ip IP) Source() []byte {
	if ip == nil {
		return nil
	}
	both := ip.addresses()
	return both[:len(both)/2]
}

// Destination returns the destination address, or nil if there is no packet.
func (ip IP) Destination() []byte {
	if ip == nil {
		return nil
	}
	both := ip.addresses()
	return both[len(both)/2:]
}
