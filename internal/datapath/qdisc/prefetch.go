package qdisc

import (
	"unsafe"

	"github.com/weir-router/weir/internal/packet/frame"
)

// With many leaves or flows, nearly all that a packet touches has left the processor's cache,
// and each line holds the address of the next. So before the work on a batch, short loops follow
// those chains for all its packets at once, a step at a time, and their misses overlap. The
// loops change nothing, and a wrong guess only costs time.

// prefetchArrivals fetches the flows that some frames will join, and the packets that they
// will be linked to.
func (l *Leaves) prefetchArrivals(frames []frame.Frame, ids []LeafID) {
	fetch, memory := &l.prefetcher, l.memory
	if !l.Borrowing {
		for _, id := range ids {
			fetch.Add(unsafe.Pointer(&l.Lines[id]))
			fetch.Add(unsafe.Pointer(memory.MetaAt(l.flows[id].tail)))
		}
		fetch.Start()
		return
	}
	var keys [MaxBatch]flowKey
	var places [MaxBatch]uint32
	for _, id := range ids {
		fetch.Add(unsafe.Pointer(&l.Lines[id]))
		fetch.Add(unsafe.Pointer(&l.tins[0][id]))
	}
	fetch.Start()
	for i, id := range ids {
		keys[uint8(i)], places[uint8(i)] = l.locate(id, l.Profiles[l.Lines[id].Profile], memory.Meta(frames[i]))
		fetch.Add(unsafe.Pointer(&l.sets[places[uint8(i)]]))
	}
	fetch.Start()
	for i, id := range ids {
		if l.Profiles[l.Lines[id].Profile].borrows {
			id = l.guess(keys[uint8(i)], places[uint8(i)])
		}
		places[uint8(i)] = id
		fetch.Add(unsafe.Pointer(&l.flows[id]))
	}
	fetch.Start()
	for _, i := range places[:len(ids)] {
		fetch.Add(unsafe.Pointer(memory.MetaAt(l.flows[i].tail)))
	}
	fetch.Start()
}

// PrefetchDepartures fetches the leaves that are about to be served, and their first packets.
func (l *Leaves) PrefetchDepartures(ids []LeafID) {
	fetch, memory := &l.prefetcher, l.memory
	if !l.Borrowing {
		for _, id := range ids {
			fetch.Add(unsafe.Pointer(&l.Lines[id]))
			fetch.Add(unsafe.Pointer(memory.Meta(l.flows[id].head)))
		}
		fetch.Start()
		return
	}
	var heads [MaxBatch]flowID
	for _, id := range ids {
		fetch.Add(unsafe.Pointer(&l.Lines[id]))
		fetch.Add(unsafe.Pointer(&l.tins[0][id]))
	}
	fetch.Start()
	for i, id := range ids {
		t := &l.tins[0][id]
		head := firstOf(t.newFlows.head, firstOf(t.oldFlows.head, id))
		heads[uint8(i)] = head
		fetch.Add(unsafe.Pointer(&l.flows[head]))
	}
	fetch.Start()
	// A flow that is found empty gives the turn to the next.
	for i, head := range heads[:len(ids)] {
		fl := &l.flows[head]
		heads[uint8(i)] = firstOf(head&-min(fl.packets, 1), fl.next)
		fetch.Add(unsafe.Pointer(&l.flows[heads[uint8(i)]]))
	}
	fetch.Start()
	for _, head := range heads[:len(ids)] {
		fetch.Add(unsafe.Pointer(memory.Meta(l.flows[head].head)))
	}
	fetch.Start()
}

// firstOf returns a unless it is 0, and otherwise b. It has no branch.
func firstOf(a, b flowID) flowID { return a | b&uint32((int64(a)-1)>>32) }
