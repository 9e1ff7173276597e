// Package frame owns packet memory. Packets stay where they were received; a
// Frame, which says where one is, travels instead and has one owner at a time.
package frame

import (
	"fmt"
	"math/bits"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/mapped"
)

// Frame is a packet's offset in the pool (high 40 bits) and its length.
type Frame uint64

// MaxLen is the longest length that a Frame can state.
const MaxLen = 1<<24 - 1

// At returns the frame of length bytes at an offset in the pool.
func At(offset uint64, length int) Frame { return Frame(offset<<24 | uint64(length)) }

// Offset returns where the packet starts.
func (f Frame) Offset() uint64 { return uint64(f >> 24) }

// Len returns the packet's length.
func (f Frame) Len() int { return int(f & MaxLen) }

// WithLen returns the same frame with another length.
func (f Frame) WithLen(length int) Frame { return f&^MaxLen | Frame(length) }

// TotalLen returns the sum of the frames' lengths, each of which must be under
// 2 MB. Eight such lengths cannot carry into the offsets, so one mask serves them.
func TotalLen(frames []Frame) (total int) {
	for ; len(frames) >= 8; frames = frames[8:] {
		total += (frames[0] + frames[1] + frames[2] + frames[3] + frames[4] + frames[5] + frames[6] + frames[7]).Len()
	}
	for _, f := range frames {
		total += f.Len()
	}
	return total
}

// Omit closes up a batch of at most 64 frames over those in a set, which must not be
// empty, and returns how many are left.
//
//go:noinline
func Omit(frames []Frame, set uint64) (kept int) {
	kept = bits.TrailingZeros64(set)
	all, wanted := unsafe.Pointer(unsafe.SliceData(frames)), ^set>>(kept&63)
	for _, f := range frames[kept:] { // each is written, and only the wanted ones stay
		*(*Frame)(unsafe.Add(all, kept*8)) = f
		kept += int(wanted & 1)
		wanted >>= 1
	}
	return kept
}

// HeadSize covers every header that the packet path reads.
const HeadSize = 128

// Head is the start of a packet. Bytes past the packet's length are readable
// but mean nothing.
type Head = [HeadSize]byte

// Memory is a mapping cut into equal slots, one for each frame.
type Memory struct {
	mapping []byte
	base    unsafe.Pointer
	meta    unsafe.Pointer // the side array: a Meta for each slot
	slots   int
	shift   int
}

// Map reserves slots of slotSize bytes, a power of two. Pages are supplied when
// first touched or registered.
func Map(slots, slotSize int) (Memory, error) {
	// The gap before the side array keeps the last slot's Head out of it.
	metaAt := slots*slotSize + HeadSize
	const hugePage = mapped.HugePage
	size := metaAt + slots*metaSize
	large := slots*metaSize >= 2*hugePage
	if large { // whole huge pages
		metaAt = (metaAt + hugePage - 1) &^ (hugePage - 1)
		size = (metaAt + slots*metaSize + hugePage - 1) &^ (hugePage - 1)
	}
	mapping, err := mapped.Make[byte](size)
	if err != nil {
		return Memory{}, fmt.Errorf("mapping %d MB of frames: %w", slots*slotSize>>20, err)
	}
	if large { // long queues are bound by TLB misses
		mapped.PreferHugePages(mapping[metaAt:])
		_ = unix.Madvise(mapping[metaAt:], unix.MADV_POPULATE_WRITE) // so that no worker waits for one
	}
	return Memory{mapping, unsafe.Pointer(&mapping[0]), unsafe.Add(unsafe.Pointer(&mapping[0]), metaAt), slots, bits.TrailingZeros(uint(slotSize))}, nil
}

// Close unmaps the memory. No frame may be used afterwards.
func (m *Memory) Close() error {
	mapping := m.mapping
	m.mapping = nil
	return mapped.Free(mapping)
}

// Slots returns how many frames there are.
func (m *Memory) Slots() int { return m.slots }

// SlotSize returns the room that each frame has.
func (m *Memory) SlotSize() int { return 1 << m.shift }

// Slot returns the number of f's slot.
func (m *Memory) Slot(f Frame) int { return int(f.Offset() >> (m.shift & 63)) }

// Start returns an empty frame at the start of f's slot.
func (m *Memory) Start(f Frame) Frame { return At(uint64(m.Slot(f))<<m.shift, 0) }

// All returns the slots as one slice.
func (m *Memory) All() []byte { return unsafe.Slice((*byte)(m.base), m.slots<<m.shift) }

// Bytes returns the packet.
func (m *Memory) Bytes(f Frame) []byte {
	return unsafe.Slice((*byte)(unsafe.Add(m.base, f.Offset())), f.Len())
}

// Head returns the packet's first bytes, with a size that the compiler knows.
func (m *Memory) Head(f Frame) *Head { return m.Base().Head(f) }

// Base is as much of a Memory as Head needs, and fits in a register.
type Base struct{ start unsafe.Pointer }

// Base returns the memory's base.
func (m *Memory) Base() Base { return Base{m.base} }

// Head is Memory.Head.
func (b Base) Head(f Frame) *Head { return (*Head)(unsafe.Add(b.start, f.Offset())) }

// Headers returns the part of Head that belongs to the packet.
func (m *Memory) Headers(f Frame) []byte { return m.Head(f)[:min(f.Len(), HeadSize)] }
