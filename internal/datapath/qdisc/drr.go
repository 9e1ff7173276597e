package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Dequeue is the deficit round robin of RFC 8290 section 4.2.
func (q *fair) Dequeue(now time.Duration, out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, arrived time.Duration) {
	for n < len(out) && tokens.Open() {
		list := q.front()
		if list == nil {
			break
		}
		i := int(list.head)
		fl := &q.flows[i]
		if fl.deficit <= 0 || fl.packets == 0 {
			q.endTurn(now, list, i)
			continue
		}
		first := q.env.Memory.Meta(fl.head)
		if n > 0 && first.Arrived != arrived {
			break
		}
		arrived = first.Arrived
		hosts := hostPair(first)
		served, servedBytes := q.serve(now, arrived, i, out[n:], tokens)
		q.usage.sent(now, i, servedBytes, hosts)
		n, bytes = n+served, bytes+servedBytes
	}
	return n, bytes, arrived
}

// serve moves to out those of queue i's first packets that arrived at one time and
// that its algorithm passes, as far as its deficit and tokens allow.
func (q *fair) serve(now, arrived time.Duration, i int, out []frame.Frame, tokens *shaper.Bucket) (n, bytes int) {
	memory, fl := q.env.Memory, &q.flows[i]
	for n < len(out) && fl.packets > 0 && fl.deficit > 0 && tokens.Open() && memory.Meta(fl.head).Arrived == arrived {
		f := q.pop(memory, i)
		if v := q.decideDeparture(now, now-arrived, i, f); v != decision.Pass && !q.survives(f, v) {
			continue
		}
		cost := tokens.Cost(f)
		tokens.Pay(cost)
		fl.deficit -= cost << deficitShift
		out[n] = f
		n, bytes = n+1, bytes+f.Len()
	}
	return n, bytes
}

// quantumOf returns the quantum of f's flow.
func (q *fair) quantumOf(f frame.Frame) int {
	if q.hosts == nil || q.granted == 0 {
		return q.quantum
	}
	return max(q.quantum/q.hosts.load(hostPair(q.env.Memory.Meta(f))), 1)
}

// endTurn takes queue i, which is empty or has no deficit left, off the head of a list.
func (q *fair) endTurn(now time.Duration, list *flowList, i int) {
	fl := &q.flows[i]
	q.advance(q.flows, list)
	if fl.deficit <= 0 {
		// It sits out as many rounds as its debt takes to pay.
		grant, wait := q.regrant(i), 1
		if -fl.deficit >= grant {
			wait = min(1-fl.deficit/grant, maxWait)
		}
		fl.deficit += wait * grant
		q.postpone(q.flows, i, wait)
		return
	}
	q.emptied(now, i)
	// An emptied new flow takes a turn as an old one, or it could stay new for ever
	// and starve the rest.
	if list == &q.newFlows && q.occupied != 0 {
		q.postpone(q.flows, i, 1)
		return
	}
	if q.hosts != nil && fl.grant > 0 {
		q.hosts.count(fl.hosts, -1)
	}
	q.granted -= int(fl.grant)
	fl.grant, fl.listed = 0, false
}

// regrant counts a flow that has used up its deficit as a bulk flow, and returns
// what it gets in a round.
func (q *fair) regrant(i int) int {
	fl, grant := &q.flows[i], q.quantum
	if q.hosts != nil {
		// The hosts are looked at afresh, since news of a NAT comes after a flow's first packets.
		pair := q.usage.flows[i].hosts
		if fl.grant == 0 || pair != fl.hosts {
			if fl.grant > 0 {
				q.hosts.count(fl.hosts, -1)
			}
			fl.hosts = pair
			q.hosts.count(pair, 1)
		}
		grant = max(grant/q.hosts.load(pair), 1)
	}
	q.granted += grant - int(fl.grant)
	fl.grant = int32(grant)
	return grant
}

// stretch returns the link's rate over the rate at which f's queue is served
// while it has packets: all that a round grants, over what it grants this queue.
func (q *fair) stretch(fl *flow, f frame.Frame) int64 {
	own, all := int(fl.grant), q.granted
	if own == 0 {
		own = q.quantumOf(f)
		all += own
	}
	return int64(all << decision.StretchShift / own)
}
