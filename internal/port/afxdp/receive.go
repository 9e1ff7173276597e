package afxdp

import (
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// receiver is a socket's RX and fill rings.
type receiver struct {
	fd     int
	memory *frame.Memory
	rx     kernelRing[unix.XDPDesc]
	fill   kernelRing[uint64]

	stock, held int // frames that the kernel should have, and that it has
	lent        ledger
	empty       [256]frame.Frame
	// finish says that the sender may have left checksums to the hardware.
	finish bool

	jumbo   frame.Frame // the pieces so far of a packet in several descriptors
	joining bool
}

// FD implements port.Receiver.
func (r *receiver) FD() int { return r.fd }

// Receive implements port.Receiver.
func (r *receiver) Receive(batch []frame.Frame, cache *frame.Cache) (n int) {
	ready := r.rx.ready()
	if ready == 0 {
		if r.held < r.stock {
			r.refill(cache)
		}
		if r.fill.needsWakeup() {
			nudge(unix.SYS_RECVFROM, r.fd)
		}
		return 0
	}
	for left := min(ready, len(batch)); left > 0; {
		descriptors := r.rx.run(left)
		n += r.take(descriptors, batch[n:], cache)
		r.rx.next += uint32(len(descriptors))
		r.held -= len(descriptors)
		left -= len(descriptors)
	}
	r.rx.consumer.Store(r.rx.next)
	r.refill(cache)
	r.memory.Prefetch(batch[:n])
	if r.finish {
		for _, f := range batch[:n] {
			packet.FinishOffloaded(r.memory.Bytes(f))
		}
	}
	return n
}

func (r *receiver) take(descriptors []unix.XDPDesc, batch []frame.Frame, cache *frame.Cache) (n int) {
	for _, d := range descriptors {
		// The top 16 bits of an address are the packet's offset in its chunk.
		f, more := frame.At(d.Addr&(1<<48-1)+d.Addr>>48, int(d.Len)), d.Options&unix.XDP_PKT_CONTD != 0
		r.lent[r.memory.Slot(f)] = 0
		if more || r.joining {
			if f = r.join(f, more, cache); more {
				continue
			}
		}
		batch[n] = f
		n++
	}
	return n
}

// join adds a piece to a packet that is longer than a chunk. The kernel is lent
// only the first chunk of each slot, and later pieces are copied into the rest
// of the first piece's slot, so that the engine sees one run of bytes. A packet
// too long even for that is cut short, and fails the length checks later.
func (r *receiver) join(piece frame.Frame, more bool, cache *frame.Cache) frame.Frame {
	if !r.joining {
		r.jumbo = piece
	} else {
		room := r.memory.SlotSize() - int(r.jumbo.Offset()-r.memory.Start(r.jumbo).Offset())
		added := copy(r.memory.Bytes(r.jumbo.WithLen(room))[r.jumbo.Len():], r.memory.Bytes(piece))
		r.jumbo = r.jumbo.WithLen(r.jumbo.Len() + added)
		cache.FreeOne(piece)
	}
	r.joining = more
	return r.jumbo
}

// refill brings the kernel's stock of empty frames back up.
func (r *receiver) refill(cache *frame.Cache) {
	slot := ^uint64(r.memory.SlotSize() - 1)
	for r.held < r.stock {
		addresses := r.fill.run(min(r.stock-r.held, len(r.empty)))
		frames := r.empty[:cache.Take(r.empty[:len(addresses)])]
		if len(frames) == 0 {
			break
		}
		for i, f := range frames {
			addresses[i] = f.Offset() & slot
			r.lent[r.memory.Slot(f)] = 1
		}
		r.fill.next += uint32(len(frames))
		r.held += len(frames)
	}
	r.fill.producer.Store(r.fill.next)
}
