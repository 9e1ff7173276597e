package afxdp

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// optionTxBudget is XDP_MAX_TX_SKB_BUDGET, which lets copy mode send more
	// than defaultTxBudget packets in one call.
	optionTxBudget  = 9
	defaultTxBudget = 32

	// shortestFrame is Ethernet's, without the check sequence. No zero-copy driver
	// pads to it, and some NICs hang on much less.
	shortestFrame = 60
)

// transmitter is a socket that only sends. It is apart from the receiving ones
// so that polling those never transmits, and so that it is never busy-polled,
// which would leave a driver with a separate transmit interrupt asleep.
type transmitter struct {
	*socket
	completed *kernelRing[uint64] // of the first socket on the queue
	memory    *frame.Memory
	send      func() unix.Errno // an empty sendto
	budget    int               // the most descriptors that copy mode takes in one

	inFlight    int // descriptors submitted and not completed
	inKernel    ledger
	refused     uint64
	zeroCopy    bool // otherwise the kernel sends only within sendto
	multiBuffer bool
	reaped      [256]frame.Frame
}

// openTransmitter opens the one of a queue whose first socket is a receiver.
func openTransmitter(first *receiver, queue int, o Options, zeroCopy bool) (*transmitter, error) {
	b := binding{ifindex: o.Ifindex, queue: queue, share: first.socket}
	s, err := newSocket(first.memory, ringSizes{tx: o.txRing()}, b)
	if err != nil {
		return nil, err
	}
	if err := s.bind(b); err != nil {
		return nil, errors.Join(err, s.close())
	}
	budget := o.txRing()
	if unix.SetsockoptInt(s.fd, unix.SOL_XDP, optionTxBudget, budget) != nil {
		budget = defaultTxBudget
	}
	return &transmitter{
		socket: s, completed: &first.completion, memory: first.memory, inKernel: make(ledger, first.memory.Slots()),
		send: func() unix.Errno { return kick(unix.SYS_SENDTO, s.fd) }, budget: budget, zeroCopy: zeroCopy, multiBuffer: o.MultiBuffer(),
	}, nil
}

// Room implements port.Transmitter.
func (t *transmitter) Room(cache *frame.Cache) (room, inFlight int) {
	if t.inFlight > 0 {
		t.flush()
		t.reap(cache)
	}
	room = len(t.tx.slots) - t.inFlight
	if t.multiBuffer {
		room /= t.memory.SlotSize() / maxChunk
	}
	return room, t.inFlight
}

// Transmit implements port.Transmitter.
func (t *transmitter) Transmit(batch []frame.Frame, cache *frame.Cache) {
	packet.FinishAll(t.memory, batch)
	if t.zeroCopy {
		t.pad(batch)
	}
	before := t.tx.next
	if t.memory.SlotSize() > maxChunk {
		t.submitFragments(batch, cache)
	} else {
		t.submit(batch)
	}
	t.inFlight += int(t.tx.next - before)
	t.tx.producer.Store(t.tx.next)
	t.flush()
	t.reap(cache)
}

func (t *transmitter) pad(batch []frame.Frame) {
	for i, f := range batch {
		if f.Len() < shortestFrame {
			batch[i] = f.WithLen(shortestFrame)
			clear(t.memory.Bytes(batch[i])[f.Len():])
		}
	}
}

func (t *transmitter) submit(batch []frame.Frame) {
	for len(batch) > 0 {
		descriptors := t.tx.run(len(batch))
		for i := range descriptors {
			descriptors[i] = unix.XDPDesc{Addr: batch[i].Offset(), Len: uint32(batch[i].Len())}
			t.inKernel[t.memory.Slot(batch[i])] = 1
		}
		t.tx.next += uint32(len(descriptors))
		batch = batch[len(descriptors):]
	}
}

// submitFragments cuts frames where they cross from one chunk to the next. On a
// port of a smaller MTU such a frame is refused here, since the kernel would
// never complete it.
func (t *transmitter) submitFragments(batch []frame.Frame, cache *frame.Cache) {
	for _, f := range batch {
		at, end := f.Offset(), f.Offset()+uint64(f.Len())
		if !t.multiBuffer && at/maxChunk != (end-1)/maxChunk {
			t.refused++
			cache.FreeOne(f)
			continue
		}
		for at < end {
			stop := min(end, (at/maxChunk+1)*maxChunk)
			d := unix.XDPDesc{Addr: at, Len: uint32(stop - at)}
			if stop < end {
				d.Options = unix.XDP_PKT_CONTD
			}
			t.tx.run(1)[0] = d
			t.tx.next++
			t.inKernel[t.memory.Slot(f)]++
			at = stop
		}
	}
}

// untaken is the most descriptors that the kernel may not have taken yet. Its index
// can lag, since copy mode up to Linux 6.12 publishes that only when it has caught up.
func (t *transmitter) untaken() int {
	if t.inFlight == 0 {
		return 0
	}
	return min(t.tx.unread(), t.inFlight)
}

// flush tells the kernel that there is something to send. In copy mode a call sends
// at most the budget, and ends at the first packet that the device drops. What is
// left when the link is down or full waits until Pending brings us back.
func (t *transmitter) flush() {
	if t.zeroCopy {
		if t.tx.unread() > 0 && t.tx.needsWakeup() {
			t.send()
		}
		return
	}
	for left := t.untaken(); left > 0; {
		switch t.send() {
		case unix.EBUSY: // dropped, but completed like the rest
			t.refused++
			left--
		case unix.EAGAIN: // the budget is spent, or the device is full
			left -= t.budget
		default:
			return
		}
	}
}

func (t *transmitter) reap(cache *frame.Cache) {
	ready := t.completed.ready()
	if ready == 0 {
		return
	}
	for ready > 0 {
		addresses, n := t.completed.run(min(ready, len(t.reaped))), 0
		for _, address := range addresses {
			t.reaped[n] = frame.At(address, 0)
			slot := t.memory.Slot(t.reaped[n])
			if !t.inKernel.has(slot) {
				t.unlent.Add(1)
				continue
			}
			t.inFlight--
			if t.inKernel[slot]--; t.inKernel[slot] == 0 {
				n++
			}
		}
		cache.Free(t.reaped[:n])
		t.completed.next += uint32(len(addresses))
		ready -= len(addresses)
	}
	t.completed.consumer.Store(t.completed.next)
}

// Pending implements port.Transmitter.
func (t *transmitter) Pending() bool { return t.untaken() > 0 }

// Outcome implements port.Transmitter.
func (t *transmitter) Outcome() (unsent, refused uint64) {
	for i := t.tx.next - uint32(t.untaken()); i != t.tx.next; i++ {
		if t.tx.slots[int(i)&(len(t.tx.slots)-1)].Options&unix.XDP_PKT_CONTD == 0 {
			unsent++
		}
	}
	return unsent, t.refused
}
