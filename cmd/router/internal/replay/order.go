package replay

import (
	"container/heap"
	"fmt"
	"time"

	"github.com/weir-router/weir/cmd/router/internal/pcap"
)

const (
	// lookAhead bounds the memory in which packets are put in order.
	lookAhead = 64 << 20
	heldSize  = 160 // what a held packet takes besides its data
)

// epoch is the time that writers give a packet when they have none.
var epoch = time.Unix(0, 0)

// orderer merges interfaces by time, keeping each one's own order, and gives a
// packet that has no time its neighbour's.
type orderer struct {
	in          Source
	interleaved bool
	err         error // from in, to be returned when nothing is held

	held   heldPackets
	bytes  int
	read   int
	given  *held // its memory is reused
	part   int   // counts the places where an interface's time starts afresh
	latest map[int]latest

	first, previous time.Time // of the packets that have a time
	untimed         int
}

// latest is an interface's latest time in a part of the capture.
type latest struct {
	part int
	time time.Time
}

type held struct {
	pcap.Packet
	latest
	number int
}

func (o *orderer) Next() (pcap.Packet, error) {
	for o.err == nil && o.bytes < lookAhead && (o.interleaved || o.first.IsZero() || len(o.held) == 0) {
		var p pcap.Packet
		p, o.err = o.in.Next()
		if o.err != nil {
			break
		}
		p.Time = o.timeOf(p.Time, o.previous)
		if !p.Time.IsZero() && !p.Time.Equal(epoch) {
			if o.first.IsZero() {
				o.first = p.Time
			}
			o.previous = p.Time
			if !o.interleaved && len(o.held) == 0 {
				return p, nil
			}
		}
		o.hold(p)
	}
	if len(o.held) == 0 {
		return pcap.Packet{}, o.err
	}
	o.given = heap.Pop(&o.held).(*held)
	o.bytes -= heldSize + cap(o.given.Data)
	p := o.given.Packet
	p.Time = o.timeOf(p.Time, o.first)
	if p.Time.IsZero() { // it has no neighbour in sight, and the clock will stand still for it
		o.untimed++
	}
	return p, nil
}

// timeOf returns stamp, or the neighbour's time if there is one and stamp is no time.
// The epoch is a time in a capture that counts from it, as simulators write them.
func (o *orderer) timeOf(stamp, neighbour time.Time) time.Time {
	const year = 365 * 24 * time.Hour
	if stamp.IsZero() && !neighbour.IsZero() || stamp.Equal(epoch) && neighbour.Sub(epoch) > year {
		o.untimed++
		return neighbour
	}
	return stamp
}

func (o *orderer) hold(p pcap.Packet) {
	at := latest{o.part, p.Time}
	switch was, known := o.latest[p.Seen.Interface]; {
	case !known || was.part != o.part || !p.Time.Before(was.time):
	case was.time.Sub(p.Time) > clockStep:
		o.part++
		at.part = o.part
	default:
		at = was
	}
	if len(o.latest) > 1<<16 { // a damaged cooked header can name any interface
		clear(o.latest)
	}
	o.latest[p.Seen.Interface] = at

	h := o.given
	if h == nil || cap(h.Data) > 2*len(p.Data) {
		h = new(held)
	}
	p.Data = append(h.Data[:0], p.Data...)
	*h = held{p, at, o.read}
	o.given, o.read, o.bytes = nil, o.read+1, o.bytes+heldSize+cap(p.Data)
	heap.Push(&o.held, h)
}

func (o *orderer) warnings() []string {
	if o.untimed == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%d packets have no time; each arrives with its neighbour", o.untimed)}
}

// heldPackets is a heap with the next packet on top.
type heldPackets []*held

func (h heldPackets) Len() int      { return len(h) }
func (h heldPackets) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *heldPackets) Push(p any)   { *h = append(*h, p.(*held)) }

func (h heldPackets) Less(i, j int) bool {
	a, b := h[i], h[j]
	if a.part != b.part {
		return a.part < b.part
	}
	order := a.time.Compare(b.time)
	return order < 0 || order == 0 && a.number < b.number
}

func (h *heldPackets) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
