package qdisc

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// fullFrame is an Ethernet frame at the usual MTU.
	fullFrame = 1514

	// defaultFlows and fullFrame are the queues and the quantum of an algorithm
	// that has no keys for them.
	defaultFlows = 1024

	// deficitShift lets hundreds of flows split a quantum evenly.
	deficitShift = 8
)

// fair is the scheduler of RFC 8290 with any algorithm on each queue: a deficit
// round robin in which a flow that has built no queue goes first. With one queue
// it is plain CoDel or COBALT, which decide as packets leave.
type fair struct {
	_ cacheline.Pad
	*queues
	managers
	env       *Env
	isolation aqm.Isolation
	limit     int
	quantum   int // with deficitShift fraction bits
	ecn       bool
	spareAcks int // redundant ACKs that the filter leaves in a queue; -1 if it is off
	_         cacheline.Pad
}

// queues is the part of a fair discipline that a successor takes over whole.
type queues struct {
	flowTable
	rounds
	granted int        // the sum of the flows' grants
	hosts   *hostLoads // nil unless hosts are isolated
	usage   usageTable
}

func suitsFair(p aqm.Params) bool {
	return p.Isolation() != aqm.IsolateNone || usesCoDel(p) || p.Algorithm == aqm.CakeQueue
}

func newFair(env *Env, c Config) Qdisc {
	flows, quantum := defaultFlows, fullFrame
	if c.Algorithm == aqm.FQCoDelQueue || c.Algorithm == aqm.CakeQueue {
		flows, quantum = c.Flows, c.Quantum
	}
	if c.Isolation() == aqm.IsolateNone {
		flows, quantum = 1, frame.MaxLen>>2
	}
	q := &fair{
		queues:   &queues{flowTable: newFlowTable(flows), usage: newUsageTable(flows, c)},
		managers: newManagers(c, flows), env: env, isolation: c.Isolation(),
		limit: c.Limit, quantum: quantum << deficitShift, ecn: c.ECN, spareAcks: spareAcks(c.Params),
	}
	if q.isolation == aqm.IsolateHosts {
		q.hosts = newHostLoads(flows, c.Seed)
	}
	return q
}

func (q *fair) Len() int   { return q.packets }
func (q *fair) Bytes() int { return q.bytes }

func (q *fair) Depth() packet.Depth {
	switch {
	case q.isolation == aqm.IsolateHosts:
		return packet.Hosts
	case q.isolation == aqm.IsolateFlows:
		return packet.Flow
	case q.ecn || q.spareAcks >= 0:
		return packet.Offsets
	}
	return packet.Unparsed
}

func (q *fair) Enqueue(now time.Duration, frames []frame.Frame) {
	// A lone CoDel queue refuses the arrival when it is full. The others take it, and
	// drop from the head of a long queue.
	refuses := q.isolation == aqm.IsolateNone && q.cobalt == nil
	// Packets come in trains, and one of the same flow as the last joins the same queue.
	i, lastHash := -1, uint32(0)
	for _, f := range frames {
		if refuses && q.packets >= q.limit {
			q.env.dropOne(f, drop.For.Overflow)
			continue
		}
		if hash := q.env.Memory.Meta(f).Hash; hash != lastHash || i < 0 {
			i, lastHash = q.classify(f), hash
		}
		if q.onArrival && !q.survives(f, q.decideArrival(now, i, f)) {
			continue
		}
		q.push(q.env.Memory, i, f, now)
		if !q.flows[i].listed {
			q.activate(now, i, f)
		}
		if q.spareAcks >= 0 {
			q.filterAcks(i)
		}
		if q.packets > q.limit {
			q.Trim(now)
			i = -1 // it may have emptied a queue that this flow only shared
		}
	}
}

func (q *fair) Restore(arrived time.Duration, frames []frame.Frame) {
	for _, f := range frames {
		i := q.classify(f)
		q.push(q.env.Memory, i, f, arrived)
		if !q.flows[i].listed {
			q.activate(arrived, i, f)
		}
	}
}

// classify returns the number of f's queue.
func (q *fair) classify(f frame.Frame) int {
	if q.isolation == aqm.IsolateNone {
		return 0
	}
	i, claimed := q.lookup(q.env.Memory.Meta(f).Hash)
	if claimed {
		q.reset(i)
		q.usage.claim(i, packet.Parsed(q.env.Memory, f))
	}
	return i
}

// activate makes idle queue i, which has just got f, a new flow.
func (q *fair) activate(now time.Duration, i int, f frame.Frame) {
	q.flows[i].listed, q.flows[i].deficit = true, q.quantumOf(f)
	q.newFlows.push(q.flows, i)
	q.resumed(now, i)
}

// survives carries out a verdict, and reports whether the packet goes on.
func (q *fair) survives(f frame.Frame, v decision.Verdict) bool {
	switch {
	case v == decision.Pass:
		return true
	case v == decision.Signal && q.markable(f):
		q.env.mark(f)
		return true
	case v == decision.Forced:
		q.env.dropOne(f, drop.For.Forced)
	default:
		q.env.dropOne(f, drop.For.Early)
	}
	return false
}

func (q *fair) markable(f frame.Frame) bool { return q.ecn && q.env.Memory.Meta(f).ECT() }

// Trim drops from the head of a long queue. Under CoDel it takes half of that
// queue, up to 64 packets, as RFC 8290 section 4.1 has it.
func (q *fair) Trim(now time.Duration) {
	if q.packets == 0 {
		return
	}
	i, dropped := q.victim(), q.env.dropped[:0]
	half := q.flows[i].bytes / 2
	for len(dropped) == 0 || q.codel != nil && len(dropped) < MaxBatch && q.flows[i].bytes > half {
		dropped = append(dropped, q.pop(q.env.Memory, i))
	}
	q.env.Drop(dropped, drop.For.Overflow)
	q.overflowed(now, i)
}

func (q *fair) Remove(out []frame.Frame) (n int, arrived time.Duration) {
	if q.packets == 0 {
		return 0, 0
	}
	out[0] = q.pop(q.env.Memory, q.nextBacklogged())
	return 1, q.env.Memory.Meta(out[0]).Arrived
}

func (q *fair) Inherit(_ time.Duration, old Qdisc) {
	was, ok := old.(*fair)
	if ok && was.isolation == q.isolation && len(was.flows) == len(q.flows) && (was.spareAcks < 0) == (q.spareAcks < 0) {
		q.queues, was.queues = was.queues, q.queues
		q.inheritStates(&was.managers)
	}
}
