// Package port is what the engine needs of a device. The drivers are the
// packages below it, and know nothing of the engine.
package port

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
)

// TransmitBacklog is how much sending time may wait in a driver, where the AQM
// cannot see it.
const TransmitBacklog = 2 * time.Millisecond

// Receiver is one receive queue. One worker uses it.
type Receiver interface {
	// Receive fills batch with packets, without blocking, and returns how many.
	// It takes the frames that it needs from cache.
	Receive(batch []frame.Frame, cache *frame.Cache) int
	// FD polls readable when Receive has packets to give.
	FD() int
}

// BusyPoller is a receive queue whose driver can run on the worker's thread, in
// place of an interrupt. A worker calls BusyPoll after each pass while it spins.
type BusyPoller interface{ BusyPoll() }

// Gauged is a receive queue that knows the most packets that it has had waiting.
type Gauged interface{ Peak() int }

// Transmitter is one transmit queue. One worker uses it.
type Transmitter interface {
	// Room moves earlier packets along and frees those that have gone. It returns
	// how many Transmit would take now, and how many the driver still has.
	Room(cache *frame.Cache) (room, inFlight int)
	// Transmit takes over the frames and starts to send them. Some may be of the
	// kind that frame.Segment describes, with their checksums still to be finished.
	Transmit(batch []frame.Frame, cache *frame.Cache)
	// Pending reports whether packets would stay unsent if Room were not called.
	Pending() bool
	// Outcome counts the packets given to Transmit that have not been offered to
	// the driver yet, and those that it refused. The rest were sent.
	Outcome() (unsent, refused uint64)
}

// LongPackets says which long packets a port may be given. A long packet is several TCP
// or UDP segments under one header, which the device cuts up. The zero value allows none.
type LongPackets struct {
	TCP4, TCP6, UDP bool
	Tagged          bool // also with VLAN tags
	Bytes, Segments int  // the most in one
	Burst           int  // the most that its segments may add up to
	MTU             int
}

// Kernel gives a packet to Linux as if it had arrived on the port.
type Kernel interface{ Inject(packet []byte) error }

// Device is a port's queues, and the state of its link.
type Device struct {
	Receivers    []Receiver
	BusyPollers  []BusyPoller  // for the first Receivers, or none
	Transmitters []Transmitter // each goes to another worker

	Down  bool     // packets for the port are dropped
	Speed aqm.Rate // of the link; at 0, what waits in the driver is not bounded in time
	MTU   int

	ToKernel   Kernel   // nil if no packet is ever punted
	Inbound    Kernel   // gives back what came by the line for the machine itself; nil on other ports
	FromKernel Receiver // what Linux sends by the port; nil if that is not taken back
	// Shadowed says that Linux sees its own copy of each packet, and does all
	// but forward it.
	Shadowed bool
}
