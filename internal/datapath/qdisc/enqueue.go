package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// mostBytes keeps a leaf's bytes within 32 bits.
const mostBytes = 1 << 31

// Woken is a leaf that was empty, and the length of its first packet.
type Woken struct {
	Leaf   LeafID
	Length int32
}

// Enqueue offers up to MaxBatch parsed frames to their leaves. It returns the leaves that
// were empty until then; the slice is valid until the next call.
func (l *Leaves) Enqueue(now time.Duration, frames []frame.Frame, ids []LeafID) []Woken {
	l.view.Now = now
	woken := l.woken[:0]
	for at := l.FirstStep(); at < len(frames); at += Step {
		if l.Scattered {
			l.prefetchArrivals(frames, ids, at)
		}
		for i, to := StepAt(at, len(frames)); i < to; i++ {
			id, f := ids[i], frames[i]
			q := &l.Lines[id].Leaf
			idle := q.packets == 0
			l.enqueue(id, q, f, &l.arrivals[uint8(i)])
			if idle && q.packets > 0 {
				woken = append(woken, Woken{id, int32(f.Len())})
			}
		}
	}
	l.env.Flush()
	return woken
}

func (l *Leaves) enqueue(id LeafID, q *Leaf, f frame.Frame, a *arrival) {
	p, meta, i := l.Profiles[q.Profile], l.memory.Meta(f), id
	full := q.Len() >= min(p.limit, l.Buffer-l.Reserve-l.packets) && !l.hasReserve(id, q, p) || q.bytes >= mostBytes
	if p.borrows {
		if full && q.packets == 0 {
			l.drop(id, f, drop.For.Overflow)
			return
		}
		if !l.Scattered || !l.Borrowing {
			a.key, a.set = l.locate(id, p, meta)
			a.flow = l.guess(a.key, a.set)
		}
		if i = a.flow; l.flows[i].key != a.key {
			i = l.find(id, q, a.key, a.set)
		}
	}
	fl, verdict := &l.flows[i], decision.Pass
	if p.needs&decision.Arrivals != 0 {
		v := l.show(id, q, p, fl, f, meta)
		v.Idle, v.InverseShare = fl.packets == 0 && fl.flags&listed == 0, 1<<decision.ShareShift
		if p.borrows {
			v.InverseShare = l.tins[fl.key.tin()][id].inverseShare(fl)
		}
		if q.Share < 1 {
			v.InverseShare = int64(float32(v.InverseShare) / q.Share)
		}
		verdict = p.managers[0].Arrive(&fl.state, v)
	}
	// The arrival takes the signal if there is no older packet, or that one is already marked.
	oldest := verdict == decision.SignalOldest && fl.packets > 0 && (!p.marks || l.memory.Meta(fl.head).TOS&3 != 3)
	if oldest {
		verdict = decision.Pass
	} else if verdict == decision.SignalOldest {
		verdict = decision.Signal
	}
	if full && !p.borrows && verdict != decision.Forced && (verdict == decision.Pass || l.view.Markable) {
		l.drop(id, f, drop.For.Overflow)
		p.managers[0].Overflowed(&fl.state, l.view.Now)
		return
	}
	if verdict != decision.Pass && !l.survives(id, f, verdict) {
		return
	}
	l.push(id, q, p, i, f, l.view.Now)
	if oldest && l.signalOldest(id, q, p, fl) {
		return
	}
	if p.spareAcks >= 0 && l.filterAcks(id, q, p, i, f) {
		return
	}
	if full {
		l.trim(id, q, p, i)
	}
}

// signalOldest marks or drops the first packet of a flow that has more, and reports a drop.
func (l *Leaves) signalOldest(id LeafID, q *Leaf, p *Profile, fl *flow) (dropped bool) {
	l.view.Markable = p.marks && l.memory.Meta(fl.head).ECT()
	if l.view.Markable {
		return !l.survives(id, fl.head, decision.Signal)
	}
	if p.borrows {
		l.tins[fl.key.tin()][id].packets--
	}
	l.drop(id, l.pop(q, fl), drop.For.Early)
	return true
}

// hasReserve reports whether a leaf that has had its part of the buffer may take one more packet.
func (l *Leaves) hasReserve(id LeafID, q *Leaf, p *Profile) bool {
	return q.Len() < p.limit && l.packets < l.Buffer && l.Entitled(id)
}

// show fills in what a manager sees both of an arrival and of a departure.
func (l *Leaves) show(id LeafID, q *Leaf, p *Profile, fl *flow, f frame.Frame, meta *frame.Meta) *decision.Queue {
	v := &l.view
	v.Length, v.Packets, v.Bytes, v.LinkBytes, v.Link = f.Len(), int(fl.packets), int(fl.bytes), int(q.bytes), nil
	v.Markable = p.marks && meta.ECT()
	if p.needs&decision.LinkState != 0 {
		v.Link = &l.extras[id].link
	}
	return v
}

// survives carries out a verdict other than Pass on the packet that was last shown, and
// reports whether it goes on.
func (l *Leaves) survives(id LeafID, f frame.Frame, v decision.Verdict) bool {
	switch {
	case v == decision.Signal && l.view.Markable:
		l.env.mark(f)
		l.extras[id].marked++
		return true
	case v == decision.Forced:
		l.drop(id, f, drop.For.Forced)
	default:
		l.drop(id, f, drop.For.Early)
	}
	return false
}

func (l *Leaves) drop(id LeafID, f frame.Frame, why drop.Reason) {
	q := &l.Lines[id]
	if q.drops++; q.drops == 0 {
		l.extras[id].drops += 1 << 32
	}
	l.env.refuse(f, why)
}

// Restore adds a parsed frame that was accepted earlier, even past the limit.
func (l *Leaves) Restore(arrived time.Duration, id LeafID, f frame.Frame) {
	q, i := &l.Lines[id].Leaf, id
	p := l.Profiles[q.Profile]
	if p.borrows {
		key, set := l.locate(id, p, l.memory.Meta(f))
		i = l.find(id, q, key, set)
	}
	l.flows[i].recent = 0
	l.push(id, q, p, i, f, arrived)
}

// push appends a frame to flow i.
func (l *Leaves) push(id LeafID, q *Leaf, p *Profile, i flowID, f frame.Frame, arrived time.Duration) {
	fl, slot, length := &l.flows[i], uint32(l.memory.Slot(f)), uint32(f.Len())
	l.memory.MetaAt(slot).Arrived = arrived
	// The first packet is linked to itself, which is harmless and spares a branch.
	first := (int64(fl.packets) - 1) >> 63
	l.memory.MetaAt(fl.tail&^uint32(first) | slot&uint32(first)).Next = f
	fl.head, fl.tail = fl.head&^frame.Frame(first)|f&frame.Frame(first), slot
	fl.packets, fl.bytes = fl.packets+1, fl.bytes+length
	q.packets, q.bytes = q.packets+1, q.bytes+length
	l.packets++
	if !p.borrows {
		return
	}
	t := &l.tins[fl.key.tin()][id]
	if t.packets++; t.packets == 1 && fl.key.tin() > 0 { // an idle tin saves up no priority
		clock := &l.extras[id].tinClocks[fl.key.tin()-1]
		*clock = max(*clock, arrived)
	}
	if fl.flags&listed == 0 {
		fl.flags, fl.deficit = listed, p.quantum
		t.newFlows.push(l.flows, i)
		l.setBusy(q, i, fl, busy)
	}
}

// trim drops the first packet of a long flow, after flow i has taken a leaf over its limit.
//
// RFC 8290 searches every queue for the longest. Here any flow will do that is as long as
// the mean of the bulk flows in the fullest tin. A flood's own queue is that as it arrives.
// Otherwise the longest of a few others pays, and is remembered for the next time.
func (l *Leaves) trim(id LeafID, q *Leaf, p *Profile, i flowID) {
	const searched = 4 // in each list
	t := l.fullestTin(id, q, p)
	longEnough := func(i flowID) bool { return uint64(l.flows[i].packets)*uint64(max(t.bulk, 1)) >= uint64(t.packets) }
	consider := func(other flowID) {
		if l.flows[other].packets > l.flows[i].packets {
			i = other
		}
	}
	if !longEnough(i) && l.flows[t.longest].key.owner()>>(kindBits+tinBits) == id {
		consider(t.longest)
	}
	for _, list := range [...]flowList{t.oldFlows, t.newFlows} {
		for step, other := 0, list.head; step < searched && other != 0 && !longEnough(i); step, other = step+1, l.flows[other].next {
			consider(other)
		}
	}
	t.longest = i
	fl := &l.flows[i]
	t = &l.tins[fl.key.tin()][id]
	t.packets--
	l.drop(id, l.pop(q, fl), drop.For.Overflow)
	p.managers[fl.key.tin()].Overflowed(&fl.state, l.view.Now)
	if t.packets == 0 {
		l.release(id, q, p, t)
	}
}
