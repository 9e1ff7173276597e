package frame

import (
	"time"
	"unsafe"
)

// Meta is a frame's entry in the side array. It belongs to the frame's owner, and
// holds what packet.Parse last wrote for the slot. Frames that need no parsing
// never touch it.
type Meta struct {
	// For the queue that links the frame.
	Arrived time.Duration
	Next    Frame

	Hash                uint32 // of the flow; in a tunnel, of the inner flow
	Source, Destination uint32 // the hosts' identities

	// These describe the outermost IP header, and are 0 if there is none.
	Network   uint8 // its offset in the frame
	Transport uint8 // the next header's offset, or 0 if that is out of sight
	Protocol  uint8
	TOS       uint8 // DSCP and ECN
}

const metaSize = int(unsafe.Sizeof(Meta{}))

// ECT reports whether the packet can carry a congestion mark.
func (m *Meta) ECT() bool { return m.TOS&3 != 0 }

// Meta returns f's entry in the side array.
func (m *Memory) Meta(f Frame) *Meta { return (*Meta)(unsafe.Add(m.meta, m.Slot(f)*metaSize)) }

// MetaAt returns a slot's entry in the side array.
func (m *Memory) MetaAt(slot uint32) *Meta { return (*Meta)(unsafe.Add(m.meta, int(slot)*metaSize)) }
