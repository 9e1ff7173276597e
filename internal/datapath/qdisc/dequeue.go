package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Output is where Dequeue puts the packets that leave.
type Output struct {
	Link    *shaper.Bucket // knows what a packet costs
	N, Room int
	Budget  int // the cost that more packets may have; the last may overdraw it
	Frames  [MaxBatch]frame.Frame
	Arrived [MaxBatch]time.Duration
}

// full reports whether no more packets may leave.
func (o *Output) full() bool { return o.N == o.Room || o.Budget <= 0 }

// Begin empties the output, which gets room for up to MaxBatch packets.
func (l *Leaves) Begin(now time.Duration, room int, link *shaper.Bucket) {
	o := &l.Out
	l.view.Now, o.Link, o.N, o.Room = now, link, 0, min(room, MaxBatch)
}

// Visit is a leaf's turn to send.
type Visit struct {
	Leaf   LeafID
	Budget int32 // the cost that its packets may have; the last may overdraw it

	// What it sent:
	Cost, Bytes int32
	Packets     uint32
	Sojourn     time.Duration // their sum
}

// Dequeue makes visits until the output is full, and returns how many it made. It drops packets
// on the way, so Env.Flush must follow.
func (l *Leaves) Dequeue(visits []Visit) (made int) {
	for o := &l.Out; made < len(visits) && !o.full(); made++ {
		v := &visits[made]
		q := &l.Lines[v.Leaf].Leaf
		p := l.Profiles[q.Profile]
		if q.packets > longRound && p.borrows {
			l.prefetchRound(&l.tins[0][v.Leaf], min(int(v.Budget)/FullFrame, o.Room-o.N))
		}
		for q.packets > 0 && v.Cost < v.Budget && !o.full() {
			if p.borrows {
				l.dequeueFromTin(v, q, p)
				continue
			}
			fl := &l.flows[v.Leaf]
			meta, f := l.memory.Meta(fl.head), l.pop(q, fl)
			if p.needs&decision.Departures == 0 || l.departs(v.Leaf, q, p, fl, f, meta, 0) {
				l.emit(v, f, meta)
			}
			if q.packets == 0 {
				l.release(v.Leaf, q, p, nil)
			}
		}
	}
	return made
}

// dequeueFromTin takes one packet from a leaf that borrows flows.
func (l *Leaves) dequeueFromTin(v *Visit, q *Leaf, p *Profile) {
	id, tin, t := v.Leaf, uint8(0), &l.tins[0][v.Leaf]
	if t.packets != q.packets {
		tin = l.nextTin(id, p)
		t = &l.tins[tin][id]
	}
	fl := &l.flows[t.front().head]
	if !fl.canSend() {
		fl = l.nextFlow(q, p, t)
	}
	t.packets--
	meta, f := l.memory.Meta(fl.head), l.pop(q, fl)
	if p.needs&decision.Departures == 0 || l.departs(id, q, p, fl, f, meta, t.bulk) {
		cost := l.emit(v, f, meta)
		if tin > 0 {
			l.chargeTin(id, q, p, tin, cost)
		}
		if t.packets > 0 {
			l.chargeFlow(p, t, fl, meta, cost)
		}
	}
	if t.packets == 0 {
		l.release(id, q, p, t)
	}
}

// departs asks the algorithm about a packet that was taken off a flow, and reports whether it goes on.
func (l *Leaves) departs(id LeafID, q *Leaf, p *Profile, fl *flow, f frame.Frame, meta *frame.Meta, bulk uint32) bool {
	v := l.show(id, q, p, fl, f, meta)
	v.Sojourn, v.BulkFlows = v.Now-meta.Arrived, int(bulk)
	verdict := p.managers[fl.key.tin()].Depart(&fl.state, v)
	return verdict == decision.Pass || l.survives(id, f, verdict)
}

// emit adds a frame to the output, and returns its cost.
func (l *Leaves) emit(v *Visit, f frame.Frame, meta *frame.Meta) int {
	o := &l.Out
	cost := o.Link.Cost(f)
	o.Frames[uint8(o.N)], o.Arrived[uint8(o.N)], o.N, o.Budget = f, meta.Arrived, o.N+1, o.Budget-cost
	v.Cost, v.Bytes, v.Packets, v.Sojourn = v.Cost+int32(cost), v.Bytes+int32(f.Len()), v.Packets+1, v.Sojourn+l.view.Now-meta.Arrived
	return cost
}

// pop removes a flow's first frame.
func (l *Leaves) pop(q *Leaf, fl *flow) frame.Frame {
	f := fl.head
	fl.head = l.memory.Meta(f).Next // which means nothing if it was the last
	l.uncount(q, fl, f)
	return f
}

func (l *Leaves) uncount(q *Leaf, fl *flow, f frame.Frame) {
	fl.packets, fl.bytes = fl.packets-1, fl.bytes-uint32(f.Len())
	q.packets, q.bytes = q.packets-1, q.bytes-uint32(f.Len())
	l.packets--
}

// Remove takes a packet from a leaf, which must not be empty. Each flow's come in order, and
// no algorithm has a say.
func (l *Leaves) Remove(now time.Duration, id LeafID) frame.Frame {
	l.view.Now = now
	q := &l.Lines[id].Leaf
	p := l.Profiles[q.Profile]
	var t *tin
	fl := &l.flows[id]
	if p.borrows {
		t = l.fullestTin(id, q, p)
		fl = l.nextFlow(q, p, t)
		t.packets--
	}
	f := l.pop(q, fl)
	if t == nil && q.packets == 0 || t != nil && t.packets == 0 {
		l.release(id, q, p, t)
	}
	return f
}

// release makes all the flows of an empty tin idle, or with a nil tin an empty leaf's own.
func (l *Leaves) release(id LeafID, q *Leaf, p *Profile, t *tin) {
	if t == nil {
		p.managers[0].Emptied(&l.flows[id].state, l.view.Now)
	} else {
		for list := t.front(); list.head != 0; list = t.front() {
			l.unlist(q, p, t, list.pop(l.flows))
		}
		*t = tin{}
	}
	if p.needs&decision.LinkState != 0 && q.packets == 0 {
		if red, ok := p.managers[0].(*decision.RED); ok {
			red.Emptied(&l.extras[id].link, l.view.Now)
		}
	}
}
