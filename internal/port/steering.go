package port

import (
	"net"
	"net/netip"
)

// Steering says which arriving packets a driver leaves to Linux. The rest go to
// the port's receivers.
type Steering int

const (
	// Routed leaves multicast, all that is not untagged IP, packets for the
	// machine's addresses, and frames that are longer than the MTU allows.
	Routed Steering = iota
	// Bridged leaves frames for the machine's MACs, and ARP requests and
	// neighbour solicitations for its addresses.
	Bridged
	// BridgeMember is for a member of a Linux bridge. It leaves multicast, frames
	// for the machine's MACs, and frames that are longer than the MTU allows.
	BridgeMember
	// Everything leaves nothing.
	Everything
)

// Local is what Steering needs to know of the machine.
type Local struct {
	MACs      []net.HardwareAddr
	Addresses []netip.Addr
	MTU       int
}

// FrameOverhead is an Ethernet header and two VLAN tags.
const FrameOverhead = 14 + 8

// Sockets is a driver's hold on a device. It receives nothing until Divert.
type Sockets interface {
	// Device returns the queues. The caller fills in the state of the link.
	Device() Device
	// SetLocal says what to leave to Linux.
	SetLocal(Local) error
	// Divert starts the flow of packets to the receivers.
	Divert() error
	// Release leaves every arriving packet to Linux. The port can still transmit.
	Release() error
	// Missed counts the packets that were lost on their way to the receivers.
	Missed() uint64
	// Close lets go of the device. No worker may be using its queues.
	Close() error
}
