// Package capture carries copies of packets from a worker to a reader. The worker
// never waits: what does not fit is skipped, and counted.
package capture

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/ring"
)

const (
	bufferSize = 4 << 20
	headerSize = 8 + 4 + 3
)

// Fate is what the router did to a packet.
type Fate uint8

// The fates.
const (
	Passed Fate = iota
	Marked
	Dropped
)

// Event is a packet's passing.
type Event struct {
	Time     time.Duration
	Outbound bool
	Fate     Fate
	Reason   drop.Reason // if it was dropped
}

// Buffer is a ring of bytes between one worker and one reader. Each packet is a
// header and then its data.
type Buffer struct {
	// Filter says what the worker is to add. Set it before the worker has the buffer.
	Filter *Filter

	bytes   *ring.Ring[byte]
	skipped atomic.Uint64

	written [headerSize]byte // the worker's
	read    []byte           // the reader's: a header whose data has not all come, or empty
}

// NewBuffer returns an empty buffer.
func NewBuffer() *Buffer { return &Buffer{bytes: ring.New[byte](bufferSize)} }

// Add copies a packet, which may be in two parts.
func (b *Buffer) Add(e Event, head, rest []byte) {
	length := len(head) + len(rest)
	if b.bytes.Free() < headerSize+length {
		b.skipped.Add(1)
		return
	}
	h := &b.written
	binary.NativeEndian.PutUint64(h[0:], uint64(e.Time))
	binary.NativeEndian.PutUint32(h[8:], uint32(length))
	h[12], h[13], h[14] = 0, byte(e.Fate), byte(e.Reason)
	if e.Outbound {
		h[12] = 1
	}
	b.bytes.Push(h[:])
	b.bytes.Push(head)
	b.bytes.Push(rest)
}

// Next returns the oldest packet, if there is a whole one.
func (b *Buffer) Next() (e Event, data []byte, ok bool) {
	if len(b.read) == 0 {
		if b.bytes.Len() < headerSize {
			return e, nil, false
		}
		b.read = make([]byte, headerSize)
		b.bytes.Pop(b.read)
	}
	h := b.read
	length := int(binary.NativeEndian.Uint32(h[8:]))
	if b.bytes.Len() < length {
		return e, nil, false
	}
	data, b.read = make([]byte, length), nil
	b.bytes.Pop(data)
	return Event{time.Duration(binary.NativeEndian.Uint64(h)), h[12] == 1, Fate(h[13]), drop.Reason(h[14])}, data, true
}

// Skipped counts the packets that found the buffer full.
func (b *Buffer) Skipped() uint64 { return b.skipped.Load() }
