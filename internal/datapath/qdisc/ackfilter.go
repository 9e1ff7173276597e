package qdisc

import (
	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// ackSearch is how many packets from a queue's head the filter looks at. A
// filtered queue of ACKs is much shorter, and the bound keeps a long queue cheap.
const ackSearch = 16

func spareAcks(p aqm.Params) int {
	switch {
	case p.Algorithm != aqm.CakeQueue || p.AckFilter == aqm.NoAckFilter:
		return -1
	case p.AckFilter == aqm.AggressiveAckFilter:
		return 0
	}
	return 1
}

// filterAcks drops the oldest ACK in queue i that its newest packet supersedes, if
// there are more of those than it should spare.
func (q *fair) filterAcks(i int) {
	memory, fl := q.env.Memory, &q.flows[i]
	if int(fl.packets) <= q.spareAcks+1 {
		return
	}
	newest, ok := packet.AsPureAck(memory, fl.tail)
	if !ok {
		return
	}
	var previous, beforeOldest frame.Frame
	redundant, oldestIsHead := 0, false
	for place, f := 0, fl.head; place < min(int(fl.packets)-1, ackSearch) && redundant <= q.spareAcks; place++ {
		if older, ok := packet.AsPureAck(memory, f); ok && newest.Supersedes(&older) {
			if redundant == 0 {
				beforeOldest, oldestIsHead = previous, place == 0
			}
			redundant++
		}
		previous, f = f, memory.Meta(f).Next
	}
	switch {
	case redundant <= q.spareAcks:
	case oldestIsHead:
		q.env.dropOne(q.pop(memory, i), drop.For.AckFilter)
	default:
		q.env.dropOne(q.unlink(memory, i, beforeOldest), drop.For.AckFilter)
	}
}
