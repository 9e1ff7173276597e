package qdisc

import (
	"time"
	"unsafe"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// flowSet is what tins and fair are to a port, cut down so that a leaf can borrow one
// whenever it has packets. Its queues are the pool's.
type flowSet struct {
	listed  int32 // queues in its lists, empty ones too
	longest int32 // the longest of them that has had an arrival lately
	tins    [mostTins]leafTin
}

type leafTin struct {
	newFlows, oldFlows flowList
	packets, bulk      int32 // bulk flows are those that have used up a quantum
	granted            int   // the sum of their grants
	clock              time.Duration

	// Most circuits have one host. So the first to have a bulk flow is counted here, until
	// the tin has none, and only the others in the pool's tally.
	host      uint64
	hostFlows int
}

// countHost changes the count of a host's bulk flows, and returns it.
func (t *FlowPool) countHost(tin *leafTin, host uint64, change int) int {
	switch {
	case host == tin.host:
		tin.hostFlows += change
		return tin.hostFlows
	case change == 0:
		return t.bulk.get(host)
	}
	return t.bulk.add(host, change)
}

// mostBoost bounds how far a round is stretched; see regrant.
const mostBoost = 16

func (l *Leaves) enqueueFlow(now time.Duration, q *Leaf, p *Profile, id uint32, f frame.Frame) {
	pool, memory := l.Pool, l.Env.Memory
	i, ok := pool.find(memory.Meta(f), p, id)
	// The pool is shared out as the buffer is. A queue stays listed for a while after it is
	// trimmed to nothing, so the limit on packets does not bound them.
	if ok && !pool.flows[i].listed && q.packets > 0 {
		ok = int(pool.sets[q.set].listed) < min(pool.idle, 2*p.limit)
	}
	full := l.full(q, p)
	if !ok || full && q.packets == 0 {
		l.drop(q, f, drop.For.Overflow)
		return
	}
	if fl := &pool.flows[i]; p.onArrival {
		a := decision.FlowArrival{Now: now, Length: f.Len(), Packets: int(fl.packets), Bytes: fl.bytes}
		if fl.packets > 0 {
			a.Stretch = pool.sets[q.set].tins[0].stretch(fl, p)
		}
		if v := p.arriving(l.Env, q, &pool.entries[i].state, a); v != decision.Pass && !l.survives(q, p, f, v) {
			return
		}
	}
	t := l.pushFlow(now, q, p, i, f)
	if p.spareAcks >= 0 {
		if ack, ok := pool.removeAck(memory, i, p.spareAcks); ok {
			t.packets--
			l.count(q, -1, -ack.Len())
			l.drop(q, ack, drop.For.AckFilter)
			return
		}
	}
	if full { // the longest flow pays, from its head
		set := &pool.sets[q.set]
		victim := int(set.longest)
		l.drop(q, l.popFlow(q, &set.tins[pool.entries[victim].key.tin()], victim), drop.For.Overflow)
		p.trimmed(&pool.entries[victim].state, now)
	}
}

// stretch is fair.stretch.
func (t *leafTin) stretch(fl *flow, p *Profile) int64 {
	if fl.grant == 0 {
		return int64((t.granted + p.quantum) << decision.StretchShift / p.quantum)
	}
	return int64(t.granted << decision.StretchShift / int(fl.grant))
}

// pushFlow appends f to queue i, and returns its tin.
func (l *Leaves) pushFlow(arrived time.Duration, q *Leaf, p *Profile, i int, f frame.Frame) *leafTin {
	pool := l.Pool
	if q.packets == 0 {
		q.set = pool.lendSet()
	}
	set, fl, e := &pool.sets[q.set], &pool.flows[i], &pool.entries[i]
	t := &set.tins[e.key.tin()]
	if t.packets == 0 { // an idle tin saves up no priority
		t.clock = max(t.clock, arrived)
	}
	pool.push(l.Env.Memory, i, f, arrived)
	t.packets++
	l.count(q, 1, f.Len())
	if fl.bytes >= pool.flows[set.longest].bytes {
		set.longest = int32(i)
	}
	if !fl.listed {
		fl.listed, fl.deficit = true, p.quantum
		t.newFlows.push(pool.flows, i)
		set.listed++
		pool.idle--
		p.woken(&e.state, arrived)
	}
	return t
}

func (l *Leaves) popFlow(q *Leaf, t *leafTin, i int) frame.Frame {
	f := l.Pool.pop(l.Env.Memory, i)
	t.packets--
	l.count(q, -1, -f.Len())
	if fl := &l.Pool.flows[i]; fl.packets > 0 { // the next has waited too long to be in the cache
		cacheline.Prefetch(unsafe.Pointer(l.Env.Memory.Meta(fl.head)))
	}
	return f
}

// next is tins.next. There must be a packet.
func (s *flowSet) next(now time.Duration, p *Profile) (best *leafTin) {
	for i := range s.tins[:p.tins] {
		if t := &s.tins[i]; t.packets > 0 && (best == nil || t.clock <= max(now, best.clock)) {
			best = t
		}
	}
	return best
}

func (l *Leaves) dequeueFlow(now time.Duration, q *Leaf, p *Profile, link *shaper.Bucket) (frame.Frame, time.Duration) {
	pool := l.Pool
	for set := &pool.sets[q.set]; ; {
		t := set.next(now, p)
		i := pool.front(now, set, t, p)
		fl, e := &pool.flows[i], &pool.entries[i]
		f := l.popFlow(q, t, i)
		meta := l.Env.Memory.Meta(f)
		v := p.leaving(l.Env, &e.state, now, now-meta.Arrived, f, fl.packets == 0, int(q.bytes))
		if v != decision.Pass && !l.survives(q, p, f, v) {
			continue
		}
		if q.packets == 0 {
			l.releaseIfEmpty(now, q, p)
			return f, meta.Arrived
		}
		cost := link.Cost(f)
		fl.deficit -= cost << deficitShift
		t.clock = tinClock(t.clock, now, time.Duration(float32(cost)*p.perByte[e.key.tin()]))
		if p.depth == packet.Hosts {
			pool.setHost(t, fl, pool.hostOf(i, meta)) // afresh, since news of a NAT comes after a flow's first packets
		}
		return f, meta.Arrived
	}
}

func (t *FlowPool) setHost(tin *leafTin, fl *flow, host uint64) {
	if fl.grant > 0 && host != fl.hosts {
		t.countHost(tin, fl.hosts, -1)
		t.countHost(tin, host, 1)
	}
	fl.hosts = host
}

// front is the deficit round robin of RFC 8290 section 4.2. It returns the queue that
// sends next in a tin, which must have a packet.
func (t *FlowPool) front(now time.Duration, set *flowSet, tin *leafTin, p *Profile) int {
	for {
		list := &tin.newFlows
		if list.length == 0 {
			list = &tin.oldFlows
		}
		i := int(list.head)
		fl := &t.flows[i]
		if fl.deficit > 0 && fl.packets > 0 {
			return i
		}
		list.head, list.length = fl.next, list.length-1
		switch {
		case fl.deficit <= 0:
			fl.deficit += t.regrant(tin, fl, p)
		case list == &tin.oldFlows || tin.oldFlows.length == 0:
			t.unlist(now, set, tin, i, p)
			continue
		}
		tin.oldFlows.push(t.flows, i)
	}
}

// regrant counts a flow that has used up its deficit as a bulk flow, and returns what it
// gets in a round. A host's flows split one quantum. That would take many rounds to pay for
// a packet, so all the grants of the tin are boosted alike, to a quantum on average.
func (t *FlowPool) regrant(tin *leafTin, fl *flow, p *Profile) int {
	grant, first := p.quantum, fl.grant == 0
	if first {
		if tin.bulk == 0 {
			tin.host = fl.hosts
		}
		tin.bulk++
	}
	switch {
	case p.depth != packet.Hosts:
	case first:
		grant = max(grant/t.countHost(tin, fl.hosts, 1), 1)
	default:
		grant = max(grant/t.countHost(tin, fl.hosts, 0), 1)
	}
	tin.granted += grant - int(fl.grant)
	fl.grant = int32(grant)
	if p.depth == packet.Hosts {
		return grant * min(max(int(tin.bulk)*p.quantum/tin.granted, 1), mostBoost)
	}
	return grant
}

// unlist makes queue i, which is empty and off its list, idle.
func (t *FlowPool) unlist(now time.Duration, set *flowSet, tin *leafTin, i int, p *Profile) {
	fl := &t.flows[i]
	p.foundEmpty(&t.entries[i].state, now)
	if fl.grant > 0 {
		tin.bulk, tin.granted = tin.bulk-1, tin.granted-int(fl.grant)
		if p.depth == packet.Hosts {
			t.countHost(tin, fl.hosts, -1)
		}
	}
	fl.grant, fl.listed = 0, false
	if int(set.longest) == i {
		set.longest = 0
	}
	set.listed--
	t.idle++
}

// releaseIfEmpty gives back all that a leaf has borrowed, once it has no packet.
func (l *Leaves) releaseIfEmpty(now time.Duration, q *Leaf, p *Profile) {
	if q.packets > 0 {
		return
	}
	pool, set := l.Pool, &l.Pool.sets[q.set]
	for i := range set.tins[:p.tins] {
		t := &set.tins[i]
		for _, list := range [...]*flowList{&t.newFlows, &t.oldFlows} {
			for ; list.length > 0; list.head, list.length = pool.flows[list.head].next, list.length-1 {
				pool.unlist(now, set, t, int(list.head), p)
			}
		}
		t.clock = 0
	}
	pool.freeSets = append(pool.freeSets, q.set)
}
