package qdisc

import (
	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// ackSearch is how many of a queue's last packets the filter looks at. Older ones
// have had their turn, and the bound keeps a long queue cheap.
const ackSearch = 8

func spareAcks(p aqm.Params) int {
	switch {
	case p.Algorithm != aqm.CakeQueue || p.AckFilter == aqm.NoAckFilter:
		return -1
	case p.AckFilter == aqm.AggressiveAckFilter:
		return 0
	}
	return 1
}

// slide moves the filter's window over a packet that has just been added. It
// returns the window's first packet and its size.
func (fl *flow) slide(memory *frame.Memory) (first frame.Frame, size int) {
	first, size = fl.head, int(fl.packets)
	if grown := int(fl.recent) + 1; fl.recent > 0 && grown < size { // beforeRecent is still queued
		first, size = memory.Meta(fl.beforeRecent).Next, grown
	}
	for ; size > ackSearch; size-- {
		fl.beforeRecent, first = first, memory.Meta(first).Next
	}
	fl.recent = 0
	if size < int(fl.packets) {
		fl.recent = uint8(size)
	}
	return first, size
}

func (q *fair) filterAcks(i int) {
	if f, ok := q.removeAck(q.env.Memory, i, q.spareAcks); ok {
		q.env.dropOne(f, drop.For.AckFilter)
	}
}

// removeAck must follow every arrival at queue i. It removes the oldest ACK that the
// arrival supersedes, if there are more of those than it should spare.
func (t *flowTable) removeAck(memory *frame.Memory, i, spare int) (frame.Frame, bool) {
	fl := &t.flows[i]
	f, size := fl.slide(memory)
	if size <= spare+1 {
		return 0, false
	}
	newest, ok := packet.AsPureAck(memory, fl.tail)
	if !ok {
		return 0, false
	}
	var oldest, beforeOldest frame.Frame
	redundant, previous := 0, fl.beforeRecent
	for range size - 1 {
		if older, ok := packet.AsPureAck(memory, f); ok && newest.Supersedes(&older) {
			if redundant == 0 {
				oldest, beforeOldest = f, previous
			}
			redundant++
		}
		previous, f = f, memory.Meta(f).Next
	}
	switch {
	case redundant <= spare:
		return 0, false
	case oldest == fl.head:
		t.pop(memory, i)
	default:
		t.unlink(memory, i, beforeOldest)
	}
	fl.recent -= min(fl.recent, 1)
	return oldest, true
}
