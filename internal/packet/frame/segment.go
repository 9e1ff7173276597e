package frame

import "unsafe"

// Segment describes a frame that was cut from a long packet. Such a frame is whole but
// for its TCP or UDP checksum, which is put off in the hope that it leaves in a long
// packet again. Whatever else lets its bytes out calls packet.Finished.
//
// It stands just in front of the frame: alone, or as the end of an Origin.
type Segment struct {
	Network, Transport, Payload uint8 // offsets in the frame; all are 0 if it is no segment
	Protocol                    uint8
	Unfinished                  bool // the checksum holds only the pseudo-header's sum
	_                           [3]byte
}

const segmentSize = uint64(unsafe.Sizeof(Segment{}))

// Segment returns f's description, or nil if it is not a segment.
func (m *Memory) Segment(f Frame) *Segment {
	if at := f.Offset() & (1<<(m.shift&63) - 1); at == segmentSize || at == uint64(OriginSize) {
		if s := m.segment(f); s.Payload != 0 {
			return s
		}
	}
	return nil
}

func (m *Memory) segment(f Frame) *Segment {
	return (*Segment)(unsafe.Add(m.base, f.Offset()-segmentSize))
}

// ForSegment returns an empty frame in f's slot that has no origin, and room for SetSegment.
func (m *Memory) ForSegment(f Frame) Frame { return At(m.Start(f).Offset()+segmentSize, 0) }

// SetSegment describes a frame from ForSegment or WithOrigin.
func (m *Memory) SetSegment(f Frame, s Segment) { *m.segment(f) = s }
