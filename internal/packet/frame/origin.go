package frame

import "unsafe"

// Origin is what was known of a packet before Linux translated or encapsulated it.
// It stands at the start of the slot, in front of each frame that Linux sent. No
// other frame starts at that offset, so the others cost nothing.
type Origin struct {
	// Address is the packet's source as it came in, in its first AddressLen bytes.
	Address [16]byte
	// Hash is Linux's hash of the flow, which in a tunnel is the inner flow's, or 0.
	Hash       uint32
	AddressLen uint8 // 4, 16, or 0 if the source was not noted
	Entry      Entry
	_          [2]byte
	segment    Segment // last, so that it is next to the frame
}

// OriginSize is the room that an Origin takes in a slot.
const OriginSize = int(unsafe.Sizeof(Origin{}))

// Entry says how a packet came to Linux.
type Entry uint8

const (
	// Forwarded came in by some interface, and is on its way out.
	Forwarded Entry = iota
	// Own was sent by the machine itself.
	Own
	// FromLine came in by the line, and is on its way out.
	FromLine
	// Inbound came in by the line for the machine itself, and must be given back to Linux.
	Inbound
)

// Own reports whether the machine itself sent the packet.
func (o *Origin) Own() bool { return o != nil && o.Entry == Own }

// Source returns the packet's source as it came in, or nil.
func (o *Origin) Source() []byte {
	if o == nil || o.AddressLen == 0 {
		return nil
	}
	return o.Address[:min(o.AddressLen, 16)]
}

// Origin returns f's origin, or nil if Linux did not send it.
func (m *Memory) Origin(f Frame) *Origin {
	if f.Offset()&(1<<(m.shift&63)-1) != uint64(OriginSize) {
		return nil
	}
	return (*Origin)(unsafe.Add(m.base, f.Offset()-uint64(OriginSize)))
}

// WithOrigin returns an empty frame in f's slot that has the origin o.
func (m *Memory) WithOrigin(f Frame, o *Origin) Frame {
	f = At(m.Start(f).Offset()+uint64(OriginSize), 0)
	*m.Origin(f) = *o
	m.SetSegment(f, Segment{})
	return f
}
