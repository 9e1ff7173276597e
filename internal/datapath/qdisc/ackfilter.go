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

var spareAcks = map[aqm.AckFilter]int8{aqm.NoAckFilter: -1, aqm.CarefulAckFilter: 1, aqm.AggressiveAckFilter: 0}

// slide moves the filter's window over a packet that has just been added, and returns the
// window's first packet and its size. The window is the flow's recent packets, which follow
// beforeRecent, or the whole queue if recent is 0.
func (l *Leaves) slide(fl *flow, beforeRecent *frame.Frame) (first frame.Frame, size int) {
	first, size = fl.head, int(fl.packets)
	if grown := int(fl.recent) + 1; fl.recent > 0 && grown < size { // beforeRecent is still queued
		first, size = l.memory.Meta(*beforeRecent).Next, grown
	}
	for ; size > ackSearch; size-- {
		*beforeRecent, first = first, l.memory.Meta(first).Next
	}
	fl.recent = 0
	if size < int(fl.packets) {
		fl.recent = uint8(size)
	}
	return first, size
}

// filterAcks must follow every arrival at flow i. It drops the oldest ACK that the arrival
// supersedes, if there are more of those than it should spare, and reports whether it did.
func (l *Leaves) filterAcks(id LeafID, q *Leaf, p *Profile, i flowID, arrival frame.Frame) bool {
	memory, fl, beforeRecent := l.memory, &l.flows[i], &l.flowExtras[i].beforeRecent
	f, size := l.slide(fl, beforeRecent)
	if size <= int(p.spareAcks)+1 {
		return false
	}
	newest, ok := packet.AsPureAck(memory, arrival)
	if !ok {
		return false
	}
	var oldest, beforeOldest frame.Frame
	redundant, previous := int8(0), *beforeRecent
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
	case redundant <= p.spareAcks:
		return false
	case oldest == fl.head:
		l.pop(q, fl)
	default:
		memory.Meta(beforeOldest).Next = memory.Meta(oldest).Next
		l.uncount(q, fl, oldest)
	}
	if p.borrows {
		l.tins[fl.key.tin()][id].packets--
	}
	fl.recent -= min(fl.recent, 1)
	l.drop(id, oldest, drop.For.AckFilter)
	return true
}
