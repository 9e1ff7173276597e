package status

import (
	"cmp"
	"fmt"
	"net/netip"
)

// Talker is one flow's or one host's use of a port. A flow has both addresses. A
// host has one: Source for what it sends, or Destination for what it receives.
// Behind IPv4 NAT a host's Source is its inside address. Packets that are not IP
// have neither.
type Talker struct {
	Source          netip.Addr `json:"source,omitzero"`
	Destination     netip.Addr `json:"destination,omitzero"`
	Protocol        uint8      `json:"protocol,omitempty"` // IP's number for it
	SourcePort      uint16     `json:"source_port,omitempty"`
	DestinationPort uint16     `json:"destination_port,omitempty"`

	BitsPerSecond float64 `json:"bps"`   // sent over about the last second
	Flows         int     `json:"flows"` // how many sent in that time
	QueuePackets  int     `json:"queue_packets"`
}

var protocols = map[uint8]string{1: "icmp", 6: "tcp", 17: "udp", 47: "gre", 50: "esp", 58: "icmpv6", 132: "sctp"}

// String names the talker: "tcp 198.18.1.2:40000 > 198.18.2.2:443", or "from 198.18.1.2".
func (t Talker) String() string {
	protocol := cmp.Or(protocols[t.Protocol], fmt.Sprint("protocol ", t.Protocol))
	switch {
	case !t.Source.IsValid() && !t.Destination.IsValid():
		return "not IP"
	case !t.Destination.IsValid():
		return "from " + t.Source.String()
	case !t.Source.IsValid():
		return "to " + t.Destination.String()
	case t.SourcePort == 0 && t.DestinationPort == 0:
		return fmt.Sprintf("%s %v > %v", protocol, t.Source, t.Destination)
	}
	return fmt.Sprintf("%s %v > %v", protocol, netip.AddrPortFrom(t.Source, t.SourcePort), netip.AddrPortFrom(t.Destination, t.DestinationPort))
}
