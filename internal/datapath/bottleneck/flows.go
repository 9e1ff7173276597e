package bottleneck

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// entry is a waiting packet. Entries are allocated once and linked in lists.
type entry struct {
	frame   frame.Frame
	arrived time.Duration
	next    *entry
}

type flow struct {
	head, tail *entry
	bytes      int
	credits    int
	codel      aqm.CoDel
	next       *flow
	listed     bool
}

type flowList struct{ head, tail *flow }

func (l *flowList) push(f *flow) {
	if f.next = nil; l.head == nil {
		l.head = f
	} else {
		l.tail.next = f
	}
	l.tail = f
}

// flowQueue is RFC 8290's scheduler, with CoDel on each flow. Plain CoDel is
// the case of one flow, which when full refuses the arrival.
type flowQueue struct {
	*shared
	flows      []flow
	fresh, old flowList
	spare      *entry
	fair       bool

	packets, limit int
	bytes, largest int
	quantum        int
	seed           uint64
	one            [1]frame.Frame
}

func newFlowQueue(s *shared, p aqm.Params, inherited int) *flowQueue {
	q := &flowQueue{shared: s, flows: make([]flow, 1), limit: p.Limit, quantum: frame.MaxLen, seed: p.Seed}
	if q.fair = p.Algorithm == aqm.FQCoDelQueue; q.fair {
		q.flows, q.quantum = make([]flow, p.Flows), p.Quantum
	}
	for i := range q.flows {
		q.flows[i].codel = aqm.NewCoDel(p)
	}
	entries := make([]entry, max(p.Limit, inherited)+1) // an arrival is queued before a victim is chosen
	for i := range entries {
		entries[i].next, q.spare = q.spare, &entries[i]
	}
	return q
}

func (q *flowQueue) length() int { return q.packets }

func (q *flowQueue) drop(f frame.Frame, why drop.Reason) {
	q.one[0] = f
	q.shared.drop(q.one[:], why)
}

func (q *flowQueue) enqueue(now time.Duration, frames []frame.Frame) {
	for _, f := range frames {
		if !q.fair && q.packets >= q.limit {
			q.drop(f, drop.For.Overflow)
			continue
		}
		if q.restore(now, f); q.packets > q.limit {
			q.trimFattest()
		}
	}
}

func (q *flowQueue) restore(arrived time.Duration, f frame.Frame) {
	fl := &q.flows[0]
	if q.fair {
		hash := packet.FindIP(q.memory.Headers(f)).FlowHash(q.seed)
		fl = &q.flows[uint64(hash)*uint64(len(q.flows))>>32]
	}
	e := q.spare
	q.spare, *e = e.next, entry{frame: f, arrived: arrived}
	if fl.head == nil {
		fl.head = e
	} else {
		fl.tail.next = e
	}
	fl.tail = e
	fl.bytes += f.Len()
	q.packets, q.bytes, q.largest = q.packets+1, q.bytes+f.Len(), max(q.largest, f.Len())
	if !fl.listed {
		fl.listed, fl.credits = true, q.quantum
		q.fresh.push(fl)
	}
}

// trimFattest drops from the head of the flow with the most bytes: half of it,
// up to 64 packets, so that the search is paid for rarely (section 4.1).
func (q *flowQueue) trimFattest() {
	var fattest *flow
	for _, list := range [...]*flowList{&q.fresh, &q.old} {
		for fl := list.head; fl != nil; fl = fl.next {
			if fl.head != nil && (fattest == nil || fl.bytes > fattest.bytes) {
				fattest = fl
			}
		}
	}
	for half, n := fattest.bytes/2, 0; n == 0 || n < 64 && fattest.bytes > half; n++ {
		f, _ := q.take(fattest)
		q.drop(f, drop.For.Overflow)
	}
}

// take removes the first packet of a flow that has one.
func (q *flowQueue) take(fl *flow) (frame.Frame, time.Duration) {
	e := fl.head
	fl.head, e.next, q.spare = e.next, q.spare, e
	fl.bytes -= e.frame.Len()
	q.packets, q.bytes = q.packets-1, q.bytes-e.frame.Len()
	return e.frame, e.arrived
}

// dequeue is the deficit round robin of section 4.2. It gives one packet.
func (q *flowQueue) dequeue(now time.Duration, out []frame.Frame, tokens *bucket) (n, bytes int, arrived time.Duration) {
	for {
		list := &q.fresh
		if list.head == nil {
			list = &q.old
		}
		fl := list.head
		if fl == nil {
			return 0, 0, 0
		}
		if fl.credits <= 0 {
			fl.credits += q.quantum
			list.head = fl.next
			q.old.push(fl)
			continue
		}
		if f, arrived, ok := q.survivor(now, fl); ok {
			fl.credits -= f.Len()
			out[0] = f
			n, bytes = tokens.charge(out[:1])
			return n, bytes, arrived
		}
		// An emptied new flow takes a turn as an old one, or it could stay new
		// for ever and starve the rest.
		if list.head = fl.next; list == &q.fresh && q.old.head != nil {
			q.old.push(fl)
		} else {
			fl.listed = false
		}
	}
}

// survivor returns the first packet of a flow that CoDel lets through.
func (q *flowQueue) survivor(now time.Duration, fl *flow) (frame.Frame, time.Duration, bool) {
	for fl.head != nil {
		f, arrived := q.take(fl)
		var ip packet.IP
		if q.ecn {
			ip = packet.FindIP(q.memory.Headers(f))
		}
		if fl.codel.Signal(now, now-arrived, q.bytes > q.largest, ip.ECT()) {
			if !ip.ECT() {
				q.drop(f, drop.For.Early)
				continue
			}
			q.mark(f)
		}
		return f, arrived, true
	}
	fl.codel.Emptied()
	return 0, 0, false
}

func (q *flowQueue) drain(take func(time.Duration, []frame.Frame)) {
	for i := range q.flows {
		for q.flows[i].head != nil {
			var arrived time.Duration
			q.one[0], arrived = q.take(&q.flows[i])
			take(arrived, q.one[:])
		}
	}
}
