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
	Bytes   int           // their length
	Sojourn time.Duration // the sum of their sojourn times
	Frames  [MaxBatch]frame.Frame
	Arrived [MaxBatch]time.Duration
}

// Begin empties the output, which gets room for up to MaxBatch packets.
func (l *Leaves) Begin(now time.Duration, room int, link *shaper.Bucket) {
	o := &l.Out
	l.view.Now, o.Link, o.N, o.Room, o.Bytes, o.Sojourn = now, link, 0, min(room, MaxBatch), 0, 0
}

// Dequeue moves a leaf's packets to the output until they have cost a budget, which the last
// may overdraw, and returns their cost. It drops others on the way, so Env.Flush must follow.
func (l *Leaves) Dequeue(id LeafID, budget int) (spent int) {
	q, o := &l.Lines[id].Leaf, &l.Out
	p := l.Profiles[q.Profile]
	if q.packets > longRound && p.borrows {
		l.prefetchRound(&l.tins[0][id], min(budget/FullFrame, o.Room-o.N))
	}
	for q.packets > 0 && spent < budget && o.N < o.Room {
		var t *tin
		fl, tin := &l.flows[id], uint8(0)
		if p.borrows {
			if t = &l.tins[0][id]; t.packets != q.packets {
				tin = l.nextTin(id, p)
				t = &l.tins[tin][id]
			}
			if fl = &l.flows[t.front().head]; fl.deficit <= 0 || fl.packets == 0 {
				fl = l.nextFlow(q, p, t)
			}
			t.packets--
		}
		meta := l.memory.Meta(fl.head)
		f := l.pop(q, fl)
		sojourn, verdict := l.view.Now-meta.Arrived, decision.Pass
		if p.needs&decision.Departures != 0 {
			v := l.show(id, q, p, fl, f, meta)
			if v.Sojourn, v.BulkFlows = sojourn, 0; t != nil {
				v.BulkFlows = int(t.bulk)
			}
			verdict = p.managers[tin].Depart(&fl.state, v)
		}
		if verdict == decision.Pass || l.survives(id, f, verdict) {
			cost := o.Link.Cost(f)
			spent += cost
			o.Frames[uint(o.N)%MaxBatch], o.Arrived[uint(o.N)%MaxBatch] = f, meta.Arrived
			o.N, o.Bytes, o.Sojourn = o.N+1, o.Bytes+f.Len(), o.Sojourn+sojourn
			if tin > 0 {
				l.chargeTin(id, q, p, tin, cost)
			}
			if t != nil && t.packets > 0 {
				l.chargeFlow(p, t, fl, meta, cost)
			}
		}
		if t == nil && q.packets == 0 || t != nil && t.packets == 0 {
			l.release(id, q, p, t)
		}
	}
	return spent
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
