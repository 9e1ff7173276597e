package tree

import (
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/frame"
)

// bypass lets those frames go at once that the scheduler would: the circuit is empty, and
// neither it nor a node above it is ahead of its rate or has others waiting. They are
// charged and counted as usual, and spared the parser, the queue and the round robins. Linux
// does the same for fq_codel, under the name TCQ_F_CAN_BYPASS.
//
// Nothing may be waiting for the link, which must be open. The frames' circuits are in
// t.slots, where it leaves those of the rest.
func (t *Tree) bypass(by *classifier, frames []frame.Frame, parsed bool, link *shaper.Bucket, room int) (passed, rest []frame.Frame, bytes int) {
	if by.prefixes == nil { // one leaf, so the batch goes whole or not at all
		bytes = frame.TotalLen(frames)
		if len(frames) > room || !t.canBypass(t.circuit(unmatchedSlot)) || !link.PayAll(frames, bytes) {
			return nil, frames, 0
		}
		t.sample(by, frames, parsed)
		return frames, nil, bytes
	}
	if t.leaves.Scattered {
		t.prefetchCircuits(t.slots[:len(frames)])
	}
	n, waiting, budget, spent := 0, uint8(0), min(link.Allowance(), t.leased(excess)), 0
	rest = t.rest[:0]
	for i, f := range frames {
		s := t.slots[uint8(i)]
		c := t.circuit(s)
		if n >= room || spent >= budget || s == unmatchedSlot || !t.canBypass(c) {
			t.slots[waiting], rest = s, append(rest, f)
			waiting++
			continue
		}
		t.passed[uint(n)%qdisc.MaxBatch] = f
		cost, idle := link.Cost(f), t.now-t.burst
		n, bytes, spent = n+1, bytes+f.Len(), spent+cost
		t.count(s, c, 1, f.Len(), 0)
		if t.watcher.Watches(s) {
			t.watcher.Left(t.time(), t.passed[n-1:n], s)
		}
		if c.min != 0 && c.minClock < t.horizon {
			c.minClock = max(c.minClock, idle) + c.min.of(cost)
		}
		c.maxClock, c.Share = max(c.maxClock, idle)+c.max.of(cost), 1
		for at := c.parent; at != rootSlot; at = t.nodes[at].parent {
			above := &t.nodes[at]
			above.clock = max(above.clock, idle) + above.max.of(cost)
		}
	}
	link.Pay(spent)
	t.spend(excess, spent)
	return t.passed[:n], rest, bytes
}

// canBypass reports whether a circuit's way to the port is clear.
func (t *Tree) canBypass(c *circuit) bool {
	if c.Len() > 0 || c.maxClock >= t.horizon || !t.leaves.Profiles[c.Profile].CanBypass() {
		return false
	}
	for at := c.parent; at != rootSlot; at = t.nodes[at].parent {
		if n := &t.nodes[at]; n.held != 0 || n.clock >= t.horizon {
			return false
		}
	}
	return true
}
