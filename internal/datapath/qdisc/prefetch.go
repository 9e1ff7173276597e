package qdisc

import (
	"unsafe"

	"github.com/weir-router/weir/internal/packet/frame"
)

// With many leaves or flows, nearly all that a packet touches has left the processor's cache,
// and each line holds the address of the next. So a batch is taken a step at a time. While one
// step's packets are worked on, each link of those chains is being fetched for a later step.
// A wrong guess only costs time.

// Step is how many packets or leaves a step has, and lead how far ahead the first link is fetched.
const Step, lead = 32, 4 * Step

// FirstStep returns the place of a batch's first step. Those before 0 only fetch.
func (l *Leaves) FirstStep() int {
	if l.Scattered {
		return -lead
	}
	return 0
}

// StepAt returns the part of a batch of n that is in the step that starts at some place.
func StepAt(at, n int) (from, to int) { return max(at, 0), min(at+Step, n) }

// arrival is a frame's key and set, and the flow of that set which most likely has the key.
type arrival struct {
	key  flowKey
	set  uint32
	flow flowID
}

// prefetchArrivals fetches the leaves and flows that frames will join, and the packets that they
// will be linked to. If the leaves are Borrowing, it also fills in the arrivals.
func (l *Leaves) prefetchArrivals(frames []frame.Frame, ids []LeafID, at int) {
	fetch, memory, n := &l.prefetcher, l.memory, len(ids)
	l.prefetchLeaves(ids, at+lead)
	if !l.Borrowing {
		for i, to := StepAt(at+2*Step, n); i < to; i++ {
			fetch.Add(unsafe.Pointer(memory.MetaAt(l.flows[ids[i]].tail)))
		}
		fetch.Start()
		return
	}
	for i, to := StepAt(at+3*Step, n); i < to; i++ {
		a := &l.arrivals[uint8(i)]
		a.key, a.set = l.locate(ids[i], l.Profiles[l.Lines[ids[i]].Profile], memory.Meta(frames[i]))
		fetch.Add(unsafe.Pointer(&l.sets[a.set]))
	}
	for i, to := StepAt(at+2*Step, n); i < to; i++ {
		a := &l.arrivals[uint8(i)]
		a.flow = l.guess(a.key, a.set)
		fetch.Add(unsafe.Pointer(&l.flows[a.flow]))
	}
	for i, to := StepAt(at+Step, n); i < to; i++ { // an idle flow is linked to its tin's new flows instead
		id, fl := ids[i], &l.flows[l.arrivals[uint8(i)].flow]
		fetch.Add(unsafe.Pointer(memory.MetaAt(fl.tail & -min(fl.packets, 1))))
		fetch.Add(unsafe.Pointer(&l.flows[l.tins[0][id].newFlows.tail&(uint32(fl.flags&listed)-1)]))
		if q := &l.Lines[id]; q.Len()+Step > l.Profiles[q.Profile].limit { // it may lose its first packet
			fetch.Add(unsafe.Pointer(memory.Meta(fl.head)))
		}
	}
	fetch.Start()
}

// PrefetchDepartures fetches the leaves that will be served after the step at some place, and
// their first packets.
func (l *Leaves) PrefetchDepartures(ids []LeafID, at int) {
	fetch, memory, n := &l.prefetcher, l.memory, len(ids)
	l.prefetchLeaves(ids, at+lead)
	if !l.Borrowing {
		for i, to := StepAt(at+2*Step, n); i < to; i++ {
			fetch.Add(unsafe.Pointer(memory.Meta(l.flows[ids[i]].head)))
		}
		fetch.Start()
		return
	}
	for i, to := StepAt(at+3*Step, n); i < to; i++ {
		l.prefetchTurn(ids[i])
	}
	for _, ahead := range [...]int{2 * Step, Step} { // flows that cannot send give up their turns now
		for i, to := StepAt(at+ahead, n); i < to; i++ {
			id := ids[i]
			q, t := &l.Lines[id].Leaf, &l.tins[0][id]
			if fl := &l.flows[firstOf(t.front().head, id)]; t.packets == 0 || fl.canSend() {
				fetch.Add(unsafe.Pointer(memory.Meta(fl.head)))
			} else {
				l.passTurn(q, l.Profiles[q.Profile], t, fl)
				l.prefetchTurn(id)
			}
		}
	}
	fetch.Start()
}

// prefetchLeaves fetches the first link of each chain in a step.
func (l *Leaves) prefetchLeaves(ids []LeafID, at int) {
	for i, to := StepAt(at, len(ids)); i < to; i++ {
		l.prefetcher.Add(unsafe.Pointer(&l.Lines[ids[i]]))
		if l.Borrowing {
			l.prefetcher.Add(unsafe.Pointer(&l.tins[0][ids[i]]))
		} else {
			l.prefetcher.Add(unsafe.Pointer(&l.flows[ids[i]]))
		}
	}
}

// prefetchTurn fetches the flow that has the turn in a leaf, and the one that it would go behind.
func (l *Leaves) prefetchTurn(id LeafID) {
	t := &l.tins[0][id]
	l.prefetcher.Add(unsafe.Pointer(&l.flows[firstOf(t.newFlows.head, firstOf(t.oldFlows.head, id))]))
	l.prefetcher.Add(unsafe.Pointer(&l.flows[t.oldFlows.tail]))
}

// The packets of a round of more than longRound flows do not stay in the cache.
const longRound, orderSize = 128, 1 << 17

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
