// Package port is what the engine needs of a device. The drivers are the
// packages below it, and know nothing of the engine.
package port

import "github.com/weir-router/weir/internal/packet/frame"

// Receiver is one receive queue. One worker uses it.
type Receiver interface {
	// Receive fills batch with packets, without blocking, and returns how many.
	// It takes the frames that it needs from cache.
	Receive(batch []frame.Frame, cache *frame.Cache) int
	// FD polls readable when Receive has packets to give.
	FD() int
}

// Transmitter is a port's way out. The port's owner uses it.
type Transmitter interface {
	// Room moves earlier packets along, frees those that have gone, and returns
	// how many Transmit would take now.
	Room(cache *frame.Cache) int
	// Transmit takes over the frames and starts to send them.
	Transmit(batch []frame.Frame, cache *frame.Cache)
	// Pending reports whether packets would stay unsent if Room were not called.
	Pending() bool
	// Refused returns how many packets the device has taken and then dropped.
	Refused() uint64
}

// Injector gives a packet to the kernel as if it had arrived on the port.
type Injector interface{ Inject(packet []byte) error }

// Device is a port's link to the world.
type Device struct {
	Receivers   []Receiver
	Transmitter Transmitter // nil while the link is down; packets are then dropped
	Kernel      Injector    // nil if no packet is ever for the kernel
	// Shadowed says that the kernel sees its own copy of each packet, and does
	// all but forward it.
	Shadowed bool
}
