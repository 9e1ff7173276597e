package afxdp

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// fragments says what becomes of the rest of a packet that is longer than a chunk.
type fragments uint8

const (
	none fragments = iota
	joining
	discarding
)

// receiver is a socket whose packets arrive in the frame pool.
type receiver struct {
	*socket
	memory *frame.Memory

	fillTarget, lent int // frames that the kernel should have, and that it has
	inKernel         ledger
	empty            [256]frame.Frame
	virtual          bool // the sender may have left checksums to the hardware
	prefersBusyPoll  bool

	jumbo frame.Frame // the fragments so far of a multi-buffer packet
	rest  fragments   // of that packet
}

func openReceiver(memory *frame.Memory, cache *frame.Cache, o Options, b binding) (*receiver, error) {
	sizes := ringSizes{rx: o.rxRing(), fill: powerOfTwo(o.fillTarget()), completion: 1}
	if b.queue < o.transmitters() {
		sizes.completion = o.txRing()
	}
	s, err := newSocket(memory, sizes, b)
	if err != nil {
		return nil, err
	}
	r := &receiver{socket: s, memory: memory, fillTarget: o.fillTarget(), inKernel: make(ledger, memory.Slots()), virtual: o.Virtual}
	// ice never starts receiving unless it can fill its whole ring at bind.
	r.refill(cache)
	if err := s.bind(b); err != nil {
		r.reclaim(cache)
		return nil, errors.Join(err, s.close())
	}
	r.prefersBusyPoll = o.BusyPoll && s.preferBusyPoll() == nil // a kernel may be built without it
	return r, nil
}

// Receive implements port.Receiver.
func (r *receiver) Receive(batch []frame.Frame, cache *frame.Cache) (n int) {
	ready := r.rx.ready()
	if ready == 0 {
		if r.lent < r.fillTarget {
			r.refill(cache)
		}
		if r.fill.needsWakeup() {
			wakeup(r.fd)
		}
		return 0
	}
	r.peak = max(r.peak, ready)
	for left := min(ready, len(batch)); left > 0; {
		descriptors := r.rx.run(left)
		n += r.take(descriptors, batch[n:], cache)
		r.rx.next += uint32(len(descriptors))
		left -= len(descriptors)
	}
	r.refill(cache)
	r.memory.Prefetch(batch[:n])
	if r.virtual {
		for _, f := range batch[:n] {
			packet.FinishOffloaded(r.memory.Bytes(f))
		}
	}
	return n
}

// BusyPoll implements port.BusyPoller.
func (r *receiver) BusyPoll() {
	if r.rx.ready() == 0 {
		kick(unix.SYS_RECVFROM, r.fd)
	}
}

// frameOf returns a received descriptor's frame, and whether more of its packet follows.
func frameOf(d unix.XDPDesc) (f frame.Frame, more bool) {
	// In unaligned mode the top 16 bits of an address are the packet's offset in its chunk.
	return frame.At(d.Addr&(1<<48-1)+d.Addr>>48, int(d.Len)), d.Options&unix.XDP_PKT_CONTD != 0
}

func (r *receiver) take(descriptors []unix.XDPDesc, batch []frame.Frame, cache *frame.Cache) (n int) {
	r.lent -= len(descriptors)
	for _, d := range descriptors {
		f, more := frameOf(d)
		slot := r.memory.Slot(f)
		if !r.inKernel.has(slot) {
			r.reject(more, cache)
			continue
		}
		r.inKernel[slot] = 0
		if more || r.rest != none {
			var whole bool
			if f, whole = r.join(f, more, cache); !whole {
				continue
			}
		}
		batch[n] = f
		n++
	}
	return n
}

// reject passes over a descriptor whose frame the kernel was not lent. That frame
// has another owner, so it is neither read nor freed.
func (r *receiver) reject(more bool, cache *frame.Cache) {
	r.lent++
	r.unlent.Add(1)
	if r.rest == joining {
		cache.FreeOne(r.jumbo)
	}
	if r.rest = none; more {
		r.rest = discarding
	}
}

// join adds a fragment to a packet that is longer than a chunk. The kernel is lent
// only the first chunk of each slot, and later fragments are copied into the rest
// of the first one's slot, so that the engine sees one run of bytes.
func (r *receiver) join(fragment frame.Frame, more bool, cache *frame.Cache) (_ frame.Frame, whole bool) {
	switch r.rest {
	case none:
		r.jumbo, r.rest = fragment, joining
	case joining:
		r.jumbo = extend(r.memory, r.jumbo, r.memory.Bytes(fragment))
		cache.FreeOne(fragment)
	case discarding:
		cache.FreeOne(fragment)
	}
	if !more {
		whole, r.rest = r.rest == joining, none
	}
	return r.jumbo, whole
}

// extend appends data to a frame, as far as the end of its slot.
func extend(memory *frame.Memory, f frame.Frame, data []byte) frame.Frame {
	room := memory.SlotSize() - int(f.Offset()-memory.Start(f).Offset())
	return f.WithLen(f.Len() + copy(memory.Bytes(f.WithLen(room))[f.Len():], data))
}

// refill lends the kernel empty frames, up to fillTarget, and only then gives back
// an RX slot for each. So wherever the worker stalls, and however short the pool
// is, the kernel has no room for more packets than Options.rxRing allowed for.
func (r *receiver) refill(cache *frame.Cache) {
	slot := ^uint64(r.memory.SlotSize() - 1)
	for r.lent < r.fillTarget {
		addresses := r.fill.run(min(r.fillTarget-r.lent, len(r.empty)))
		frames := r.empty[:cache.Take(r.empty[:len(addresses)])]
		if len(frames) == 0 {
			break
		}
		for i, f := range frames {
			addresses[i] = f.Offset() & slot
			r.inKernel[r.memory.Slot(f)] = 1
		}
		r.fill.next += uint32(len(frames))
		r.lent += len(frames)
	}
	r.fill.producer.Store(r.fill.next)
	withheld := min(uint32(r.fillTarget-r.lent), r.rx.next-r.rx.consumer.Load())
	r.rx.consumer.Store(r.rx.next - withheld)
}

// reclaim frees the receiver's frames, once no driver can be using them.
func (r *receiver) reclaim(cache *frame.Cache) {
	r.inKernel.reclaim(r.memory, cache)
	if r.rest == joining {
		cache.FreeOne(r.jumbo)
	}
}
