package afxdp

import (
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
)

// transmitter is a socket's TX and completion rings.
type transmitter struct {
	fd         int
	memory     *frame.Memory
	tx         kernelRing[unix.XDPDesc]
	completion kernelRing[uint64]

	inFlight int // descriptors submitted and not completed
	lent     ledger
	refused  uint64
	copying  bool // the kernel sends only within sendto
	reaped   [256]frame.Frame
}

// Room implements port.Transmitter.
func (t *transmitter) Room(cache *frame.Cache) (room, inFlight int) {
	if t.inFlight > 0 {
		t.kick()
		t.reap(cache)
	}
	return (txRing - t.inFlight) / max(t.memory.SlotSize()/maxChunk, 1), t.inFlight
}

// Transmit implements port.Transmitter.
func (t *transmitter) Transmit(batch []frame.Frame, cache *frame.Cache) {
	before := t.tx.next
	if t.memory.SlotSize() > maxChunk {
		t.submitInPieces(batch)
	} else {
		for len(batch) > 0 {
			descriptors := t.tx.run(len(batch))
			for i := range descriptors {
				descriptors[i] = unix.XDPDesc{Addr: batch[i].Offset(), Len: uint32(batch[i].Len())}
				t.lent[t.memory.Slot(batch[i])] = 1
			}
			t.tx.next += uint32(len(descriptors))
			batch = batch[len(descriptors):]
		}
	}
	t.inFlight += int(t.tx.next - before)
	t.tx.producer.Store(t.tx.next)
	t.kick()
	t.reap(cache)
}

// submitInPieces cuts frames where they cross from one chunk to the next.
func (t *transmitter) submitInPieces(batch []frame.Frame) {
	for _, f := range batch {
		for at, end := f.Offset(), f.Offset()+uint64(f.Len()); at < end; {
			stop := min(end, (at/maxChunk+1)*maxChunk)
			d := unix.XDPDesc{Addr: at, Len: uint32(stop - at)}
			if stop < end {
				d.Options = unix.XDP_PKT_CONTD
			}
			t.tx.run(1)[0] = d
			t.tx.next++
			t.lent[t.memory.Slot(f)]++
			at = stop
		}
	}
}

// kick tells the kernel that there is something to send. In copy mode a call
// sends a limited number, and ends at the first packet that the device drops.
func (t *transmitter) kick() {
	if !t.copying {
		if t.tx.unread() > 0 && t.tx.needsWakeup() {
			nudge(unix.SYS_SENDTO, t.fd)
		}
		return
	}
	for unread := t.tx.unread(); unread > 0; {
		errno := nudge(unix.SYS_SENDTO, t.fd)
		left := t.tx.unread()
		if errno == unix.EBUSY { // dropped, but completed like the rest
			t.refused++
		} else if left == unread { // the link is down or full; Pending brings us back
			return
		}
		unread = left
	}
}

func (t *transmitter) reap(cache *frame.Cache) {
	ready := t.completion.ready()
	if ready == 0 {
		return
	}
	t.inFlight -= ready
	for ready > 0 {
		addresses, n := t.completion.run(min(ready, len(t.reaped))), 0
		for _, address := range addresses {
			t.reaped[n] = frame.At(address, 0)
			left := &t.lent[t.memory.Slot(t.reaped[n])]
			if *left--; *left == 0 {
				n++
			}
		}
		cache.Free(t.reaped[:n])
		t.completion.next += uint32(len(addresses))
		ready -= len(addresses)
	}
	t.completion.consumer.Store(t.completion.next)
}

// Pending implements port.Transmitter.
func (t *transmitter) Pending() bool { return t.inFlight > 0 && t.tx.unread() > 0 }

// Outcome implements port.Transmitter. Only copy mode refuses packets, and it does
// so as it reads their descriptors.
func (t *transmitter) Outcome() (unsent, refused uint64) {
	for i := t.tx.consumer.Load(); i != t.tx.next; i++ {
		if t.tx.slots[int(i)&(len(t.tx.slots)-1)].Options&unix.XDP_PKT_CONTD == 0 {
			unsent++
		}
	}
	return unsent, t.refused
}
