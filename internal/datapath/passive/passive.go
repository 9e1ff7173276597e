// Package passive measures subscribers' TCP by looking at it: the round trip on each side
// of the router, retransmissions, and each circuit's busiest flows.
//
// Each port's tree has a [Watcher], which sees packets as they arrive, before any is
// dropped, and as they leave. A round trip begins when a packet leaves by one port, and
// ends when its answer arrives for another, so the router's own queues are no part of it:
//
//	data or a SYN leaves   ─▶ the ACK that covers it arrives
//	an ACK leaves          ─▶ data arrives that echoes its timestamp, as in Nichols's pping
//
// The first needs no option. The second times the sender's side of a one-way transfer, which
// without timestamps is timed only by its handshake and its requests. The two Watchers meet
// in [Probes].
//
// A gap in a flow's sequence numbers is a loss before the place where it is seen, and data
// seen twice is a loss after it. That tells the subscriber's side from the rest.
//
// A busy port watches only some circuits at a time, in turns. The others cost one look in
// a small table. No packet allocates, and all tables but the circuits' records have a fixed size.
package passive

import (
	"net/netip"
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

// Watcher belongs to one goroutine, the owner of its port. Another may call Grow.
// Circuits are known by their slots in the tree.
type Watcher struct {
	sampler
	memory    *frame.Memory
	direction subscriber.Direction
	probes    *Probes
	host      func(frame.Frame) netip.Addr
	flows     *[flowCount]flow
	records   records
}

// NewWatcher returns the Watcher of a port by which packets go in one direction. host gives the
// subscriber's address of a frame, which behind NAT is not the one in an upload.
func NewWatcher(m *frame.Memory, d subscriber.Direction, p *Probes, host func(frame.Frame) netip.Addr) *Watcher {
	w := &Watcher{sampler: sampler{budget: 2 * allowance}, memory: m, direction: d, probes: p, host: host, flows: new([flowCount]flow)}
	for i := range w.flows { // so that the owner takes no page fault
		w.flows[i].slot = noSlot
	}
	return w
}

// Arrived takes frames that are about to be queued or dropped, and their circuits.
func (w *Watcher) Arrived(now time.Duration, frames []frame.Frame, slots []uint32) {
	w.count(now, len(frames))
	for i, slot := range slots[:len(frames)] {
		if w.watched[slot%groups] {
			w.arrived(now, frames[i], slot)
		}
	}
}

// Watches reports whether Left needs a circuit's frames at present. A nil Watcher needs none.
func (w *Watcher) Watches(slot uint32) bool { return w != nil && w.watched[slot%groups] }

// Left takes frames that have left the queue of a circuit that is watched.
func (w *Watcher) Left(now time.Duration, frames []frame.Frame, slot uint32) {
	w.count(now, 0)
	for _, f := range frames {
		if w.Watches(slot) {
			w.left(now, f, slot)
		}
	}
}

func (w *Watcher) arrived(now time.Duration, f frame.Frame, slot uint32) {
	w.spend(now, slot)
	ip := packet.FindIPInHead(w.memory, f)
	if ip == nil {
		return
	}
	tcp, data := ip.TCP()
	if tcp == nil {
		return
	}
	tuple, r := ip.Tuple(), w.records.at(slot)
	pair, tag := w.probes.find(1-w.direction, slot, w.remote(ip, &tuple))
	if tcp.Has(packet.FlagACK) {
		r.addRoundTrip(now, pair.sequence.answer(now, w.since, tag, tcp.Acknowledgment(), ackReach, ackReach))
	}
	if data == 0 && !tcp.Has(packet.FlagSYN) {
		return
	}
	fl := w.flowOf(f, &tuple, slot)
	if fl == nil {
		return
	}
	if _, echo, ok := tcp.Timestamps(); ok && data > 0 {
		r.addEcho(now, pair.timestamp.answer(now, w.since, tag, echo, 1, echoReach), now-fl.lastData)
	}
	fl.lastData = now
	if kind := fl.arriving.see(tcp, data); data > 1 { // a keep-alive repeats one byte
		r.segments++
		if kind != fresh {
			r.retransmits++
		}
		if w.direction == subscriber.Up {
			r.addFate(now, kind == late)
		}
	}
}

func (w *Watcher) left(now time.Duration, f frame.Frame, slot uint32) {
	w.spend(now, slot)
	ip := packet.FindIPInHead(w.memory, f)
	if ip == nil {
		return
	}
	tuple := ip.Tuple()
	fl := w.flowOf(f, &tuple, slot)
	if fl == nil {
		return
	}
	fl.bytes[0] += uint32(f.Len())
	tcp, data := ip.TCP()
	if tcp == nil || tcp.Has(packet.FlagRST) {
		return
	}
	pair, tag := w.probes.find(w.direction, slot, w.remote(ip, &tuple))
	value, _, stamped := tcp.Timestamps()
	newStamp := stamped && value != fl.timestamp // only the first packet with a value is the one echoed
	fl.timestamp = value
	if data == 0 && !tcp.Has(packet.FlagSYN) {
		if newStamp {
			pair.timestamp.launch(now, w.since, echoSpacing, tag, value, true)
		}
		return
	}
	kind := fl.leaving.see(tcp, data)
	if kind == fresh {
		// The last segment of a message may wait for a delayed ACK.
		pair.sequence.launch(now, w.since, dataSpacing, tag, fl.leaving.next, !tcp.Has(packet.FlagPSH))
	} else {
		pair.sequence.cancel(tag, tcp.Sequence()) // Karn's rule, and its ACK has waited for this one
	}
	if w.direction == subscriber.Down && data > 1 {
		w.records.at(slot).addFate(now, kind == repeated)
	}
}

// remote identifies the far end of a flow. NAT leaves that alone, so it is the same both ways.
func (w *Watcher) remote(ip packet.IP, t *packet.Tuple) uint64 {
	if w.direction == subscriber.Down {
		return uint64(packet.HostID(ip.Source()))<<16 | uint64(t.SourcePort)
	}
	return uint64(packet.HostID(ip.Destination()))<<16 | uint64(t.DestinationPort)
}
