package qdisc

import "math/bits"

// flowList is a first-in, first-out list of queues, by their numbers.
type flowList struct{ head, tail, length int32 }

func (l *flowList) push(flows []flow, i int) {
	if l.length == 0 {
		l.head = int32(i)
	} else {
		flows[l.tail].next = int32(i)
	}
	l.tail = int32(i)
	l.length++
}

// maxWait is the most rounds ahead that a flow can be put.
const maxWait = 63

// rounds is the two lists of RFC 8290, with the old flows filed by the round in
// which they next send. Where many flows split one host's quantum, each needs many
// rounds to pay for a packet, and a plain list would visit it in every one.
type rounds struct {
	newFlows flowList
	oldFlows [maxWait + 1]flowList // by round, modulo their number
	round    uint
	occupied uint64 // bit k says that round+k has a flow
}

// front returns the list whose head is next to be served, or nil if all are empty.
func (r *rounds) front() *flowList {
	if r.newFlows.length > 0 {
		return &r.newFlows
	}
	if r.occupied == 0 {
		return nil
	}
	empty := uint(bits.TrailingZeros64(r.occupied))
	r.round, r.occupied = r.round+empty, r.occupied>>empty
	return &r.oldFlows[r.round&maxWait]
}

// advance removes the head of the list that front returned.
func (r *rounds) advance(flows []flow, l *flowList) {
	l.head = flows[l.head].next
	l.length--
	if l.length == 0 && l != &r.newFlows {
		r.occupied &^= 1
	}
}

// postpone makes queue i an old flow that is served from 1 to maxWait rounds on.
func (r *rounds) postpone(flows []flow, i, wait int) {
	r.oldFlows[(r.round+uint(wait))&maxWait].push(flows, i)
	r.occupied |= 1 << (wait & maxWait)
}
