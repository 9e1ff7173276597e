package qdisc

import (
	"cmp"

	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// flowList is a circle of flows, so that the first can become the last without a write to either.
type flowList struct{ head, tail flowID }

func (c *flowList) push(flows []flow, i flowID) {
	if c.head == 0 {
		c.head, c.tail = i, i
	}
	flows[c.tail].next, c.tail = i, i
	flows[i].next = c.head
}

func (c *flowList) pop(flows []flow) flowID {
	i := c.head
	c.head = flows[i].next
	flows[c.tail].next = c.head
	if i == c.tail {
		c.head = 0
	}
	return i
}

// tin is the deficit round robin of RFC 8290 section 4.2, in one cache line.
//
// A flow whose host's share is split n ways is charged n times for each byte, and each round
// gives all flows the same credit. That is the least charge for a packet in the round before,
// and at least a quantum. So no round is spent in paying off debts alone. It is also enough for
// a full frame in every mostWaits turns, which bounds the work for each packet.
//
// On a slow link a round is long, and ACKs that waited for it would leave in bursts, which fill
// the queues of the other direction. So new flows' small packets are paid for from an allowance,
// which grows as one more flow's credit would. A flow that has sent only those stays new.
type tin struct {
	newFlows, oldFlows flowList
	packets            uint32
	bulk               uint32 // the flows that have used up a quantum
	weights            uint32 // the sum over those of mostLoad/load
	longest            flowID // a hint

	credit    int32
	least     int32 // of this round's charges; 0 if there was none
	turnsLeft int32

	// Most tins have one pair of hosts. So the first pair to have a bulk flow is counted here,
	// until the tin has none, and only the others in the table of hosts.
	pair      hostPair
	pairFlows uint32

	oldLength uint32
	allowance int32 // for small packets
}

const (
	mostWaits = 32
	// These keep a charge within 30 bits.
	mostLoad, mostCost = 1 << 14, 1 << 16
)

// front returns the list whose head has the turn.
func (t *tin) front() *flowList {
	list := &t.oldFlows
	if t.newFlows.head != 0 {
		list = &t.newFlows
	}
	return list
}

// inverseShare returns the tin's rate over the rate that a flow gets while it has packets.
func (t *tin) inverseShare(fl *flow) int64 {
	weights, load := int64(t.weights), int64(fl.load)
	if load == 0 {
		weights, load = weights+mostLoad, 1
	}
	return max(weights*load<<decision.ShareShift/mostLoad, 1<<decision.ShareShift)
}

// nextFlow returns the flow that sends next in a tin, which must have a packet.
func (l *Leaves) nextFlow(q *Leaf, p *Profile, t *tin) *flow {
	for {
		fl := &l.flows[t.front().head]
		if fl.canSend() {
			return fl
		}
		l.passTurn(q, p, t, fl)
	}
}

func (fl *flow) canSend() bool { return fl.deficit > 0 && fl.packets > 0 }

// passTurn takes the turn from the flow that has it and cannot send.
func (l *Leaves) passTurn(q *Leaf, p *Profile, t *tin, fl *flow) {
	switch {
	case fl.deficit <= 0:
		l.endTurn(p, t, fl)
	case t.newFlows.head != 0 && t.oldFlows.head != 0 && (fl.deficit < p.quantum || p.smallPacket == 0):
		// An emptied new flow takes a turn as an old one, or it could stay new for ever
		// and starve the rest.
		p.managers[fl.key.tin()].Emptied(&fl.state, l.view.Now)
		l.sendLast(t, fl)
	case t.newFlows.head != 0:
		l.unlist(q, p, t, t.newFlows.pop(l.flows))
	default:
		t.oldLength--
		l.unlist(q, p, t, t.oldFlows.pop(l.flows))
	}
}

// chargeFlow charges the flow that has the turn for a packet.
func (l *Leaves) chargeFlow(p *Profile, t *tin, fl *flow, meta *frame.Meta, cost int) {
	var pair hostPair
	load, length := int32(1), int32(min(cost, mostCost))
	if p.depth == packet.Hosts {
		pair = pairOf(p, meta)
		load = l.loadOf(t, fl.key, pair)
	}
	fl.deficit -= length * load
	charge := max(length, p.quantum) * load
	t.least = int32(min(uint32(t.least-1), uint32(charge-1)) + 1)
	if fl.load == 0 {
		if length <= int32(p.smallPacket) && length*load <= t.allowance {
			t.allowance, fl.deficit = t.allowance-length*load, fl.deficit+length*load
		}
		if fl.deficit > 0 {
			return
		}
		if p.depth == packet.Hosts {
			l.countHost(t, pair)
		}
		t.bulk++
	}
	if uint16(load) != fl.load {
		t.weights += weightOf(uint16(load)) - weightOf(fl.load)
		fl.load = uint16(load)
	}
	if fl.deficit <= 0 {
		l.endTurn(p, t, fl)
	}
}

func weightOf(load uint16) uint32 {
	if load <= 1 {
		return uint32(load) * mostLoad
	}
	return mostLoad / uint32(load)
}

// endTurn gives the flow that has the turn, and no deficit left, its credit for the next round.
func (l *Leaves) endTurn(p *Profile, t *tin, fl *flow) {
	if t.turnsLeft--; t.turnsLeft <= 0 {
		t.credit, t.least, t.turnsLeft = max(cmp.Or(t.least, t.credit), p.quantum), 0, int32(t.bulk)
		if enough := uint64(t.bulk) * FullFrame * mostLoad / mostWaits; uint64(t.credit)*uint64(t.weights) < enough {
			t.credit = int32(enough / uint64(t.weights))
		}
		t.allowance = min(t.allowance+t.credit, FullFrame*int32(fl.load))
	}
	fl.deficit += t.credit
	l.sendLast(t, fl)
}

// sendLast makes the flow that has the turn the last of the old flows.
func (l *Leaves) sendLast(t *tin, fl *flow) {
	if t.newFlows.head != 0 {
		t.oldFlows.push(l.flows, t.newFlows.pop(l.flows))
		t.oldLength++
	} else {
		t.oldFlows = flowList{fl.next, t.oldFlows.head}
	}
	if t.oldLength > longRound {
		l.order[l.ordered%orderSize] = t.oldFlows.tail
		l.ordered++
	}
}

// unlist makes flow i, which is empty and off its list, idle.
func (l *Leaves) unlist(q *Leaf, p *Profile, t *tin, i flowID) {
	fl := &l.flows[i]
	p.managers[fl.key.tin()].Emptied(&fl.state, l.view.Now)
	if fl.load > 0 {
		t.bulk, t.weights = t.bulk-1, t.weights-weightOf(fl.load)
		if fl.flags != listed {
			l.uncountHost(t, i)
		}
	}
	fl.flags, fl.load = 0, 0
	l.setBusy(q, i, fl, 0)
}
