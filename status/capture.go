package status

import "time"

// Capture is the next part of a capture of one port.
type Capture struct {
	Packets []Packet `json:"packets"` // in order of time
	// Skipped counts, from the start, the packets that came faster than they were
	// taken. Those were forwarded as usual.
	Skipped uint64 `json:"skipped"`
}

// Packet is an Ethernet frame that entered or left by a port, or was to leave by it.
type Packet struct {
	Time     time.Time `json:"time"`
	Outbound bool      `json:"outbound,omitempty"`
	Marked   bool      `json:"marked,omitempty"`  // the port's algorithm set CE
	Dropped  string    `json:"dropped,omitempty"` // the key of the reason in Drops
	Data     []byte    `json:"data"`
}
