package qdisc

import (
	"unsafe"

	"github.com/weir-router/weir/internal/packet/frame"
)

// With many leaves or flows, nearly all that a packet touches has left the processor's cache,
// and each line holds the address of the next. So before the work on a batch, short loops follow
// those chains for all its packets at once, a step at a time, and their misses overlap. A
// wrong guess only costs time.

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
	for i, id := range ids { // an idle flow is linked to its tin's new flows instead
		fl := &l.flows[places[uint8(i)]]
		fetch.Add(unsafe.Pointer(memory.MetaAt(fl.tail & -min(fl.packets, 1))))
		fetch.Add(unsafe.Pointer(&l.flows[l.tins[0][id].newFlows.tail&(uint32(fl.flags&listed)-1)]))
		if q := &l.Lines[id]; q.Len()+MaxBatch > l.Profiles[q.Profile].limit { // it may lose its first packet
			fetch.Add(unsafe.Pointer(memory.Meta(fl.head)))
		}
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
	var unsettled [MaxBatch]LeafID
	for _, id := range ids {
		fetch.Add(unsafe.Pointer(&l.Lines[id]))
		fetch.Add(unsafe.Pointer(&l.tins[0][id]))
	}
	fetch.Start()
	for _, id := range ids {
		l.prefetchTurn(id)
	}
	// Flows that cannot send give up their turns now, one in each leaf at a time.
	for steps := 0; len(ids) > 0 && steps < 4; steps++ {
		fetch.Start()
		n := 0
		for _, id := range ids {
			q, t := &l.Lines[id].Leaf, &l.tins[0][id]
			fl := &l.flows[firstOf(t.front().head, id)]
			if t.packets == 0 || fl.canSend() {
				fetch.Add(unsafe.Pointer(memory.Meta(fl.head)))
				continue
			}
			l.passTurn(q, l.Profiles[q.Profile], t, fl)
			l.prefetchTurn(id)
			unsettled[uint8(n)] = id
			n++
		}
		ids = unsettled[:n]
	}
	fetch.Start()
}

// prefetchTurn fetches the flow that has the turn in a leaf, and the one that it would go behind.
func (l *Leaves) prefetchTurn(id LeafID) {
	t := &l.tins[0][id]
	l.prefetcher.Add(unsafe.Pointer(&l.flows[firstOf(t.newFlows.head, firstOf(t.oldFlows.head, id))]))
	l.prefetcher.Add(unsafe.Pointer(&l.flows[t.oldFlows.tail]))
}

// A round of more than longRound flows does not stay in the cache.
const longRound, orderSize = 2048, 1 << 17

// prefetchRound fetches the old flows whose turns come next in a tin, for some packets. Their
// list could be followed only one miss at a time. So the flows that go last in a long round are
// also noted in an array, which is that list for as long as there is only one such round.
func (l *Leaves) prefetchRound(t *tin, packets int) {
	if t.oldLength <= longRound {
		return
	}
	first, n := l.ordered-t.oldLength, uint32(packets+packets/4+4)
	for i := range n {
		l.prefetcher.Add(unsafe.Pointer(&l.flows[l.order[(first+i)%orderSize]]))
	}
	l.prefetcher.Start()
	for i := range n {
		l.prefetcher.Add(unsafe.Pointer(l.memory.Meta(l.flows[l.order[(first+i)%orderSize]].head)))
	}
	l.prefetcher.Start()
}

// firstOf returns a unless it is 0, and otherwise b. It has no branch.
func firstOf(a, b flowID) flowID { return a | b&uint32((int64(a)-1)>>32) }
