// Package memory is a device made of two rings in memory.
package memory

import (
	"fmt"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
)

// MaxPacket is the longest packet that a wire carries.
const MaxPacket = 1536

const depth = 1024

type slot struct {
	length int
	data   [MaxPacket]byte
}

// Wire is both ends of an in-memory link. One goroutine may call Send, and one
// Collect; the other methods are the engine's.
type Wire struct {
	memory   *frame.Memory
	in, out  *ring.Ring[slot]
	doorbell *port.Doorbell

	sending, transmitting [1]slot
}

// New returns a wire with nothing on it.
func New() (*Wire, error) {
	doorbell, err := port.NewDoorbell()
	if err != nil {
		return nil, err
	}
	return &Wire{in: ring.New[slot](depth), out: ring.New[slot](depth), doorbell: doorbell}, nil
}

// Device returns the engine's end.
func (w *Wire) Device(memory *frame.Memory) port.Device {
	w.memory = memory
	return port.Device{Receivers: []port.Receiver{w}, Transmitters: []port.Transmitter{w}, Shadowed: true}
}

// Send offers a packet to the engine, and reports whether there was room.
func (w *Wire) Send(data []byte) bool {
	if len(data) > MaxPacket {
		panic(fmt.Sprintf("memory: a packet of %d bytes is longer than %d", len(data), MaxPacket))
	}
	w.sending[0].length = copy(w.sending[0].data[:], data)
	defer w.doorbell.Ring()
	return w.in.Push(w.sending[:]) == 1
}

// Collect appends the next transmitted packet to buffer, if there is one.
func (w *Wire) Collect(buffer []byte) ([]byte, bool) {
	slots := w.out.Peek(1)
	if len(slots) == 0 {
		return buffer, false
	}
	defer w.out.Discard(1)
	return append(buffer, slots[0].data[:slots[0].length]...), true
}

// Close frees the wire, after the engine has stopped.
func (w *Wire) Close() error { return w.doorbell.Close() }

// Receive implements port.Receiver.
func (w *Wire) Receive(batch []frame.Frame, cache *frame.Cache) int {
	slots := w.in.Peek(len(batch))
	if len(slots) == 0 {
		w.doorbell.Clear()
		w.doorbell.Arm()
		slots = w.in.Peek(len(batch))
	}
	n := cache.Take(batch[:len(slots)])
	for i := range n {
		batch[i] = w.memory.Start(batch[i]).WithLen(slots[i].length)
		copy(w.memory.Bytes(batch[i]), slots[i].data[:])
	}
	w.in.Discard(n)
	return n
}

// FD implements port.Receiver.
func (w *Wire) FD() int { return w.doorbell.FD() }

// Room implements port.Transmitter.
func (w *Wire) Room(*frame.Cache) (room, inFlight int) { return w.out.Free(), 0 }

// Transmit implements port.Transmitter.
func (w *Wire) Transmit(batch []frame.Frame, cache *frame.Cache) {
	for _, f := range batch {
		w.transmitting[0].length = copy(w.transmitting[0].data[:], packet.Finished(w.memory, f))
		w.out.Push(w.transmitting[:])
	}
	cache.Free(batch)
}

// Pending implements port.Transmitter.
func (*Wire) Pending() bool { return false }

// Outcome implements port.Transmitter.
func (*Wire) Outcome() (unsent, refused uint64) { return 0, 0 }
