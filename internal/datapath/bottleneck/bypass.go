package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// BypassFrames is the most frames that a bypass puts in the device queue. They are
// not among spec.Bottleneck.Frames.
const BypassFrames = 256

// bypass takes a batch past a discipline that would pass it all at once, and reports
// whether it did: the discipline is empty, and the tokens cover the batch. Linux does the
// same for fq_codel, under the name TCQ_F_CAN_BYPASS. It spares the parser and the flow
// queues their work while the link is not full.
func (b *Bottleneck) bypass(now time.Duration, batch []frame.Frame) bool {
	if b.queued > 0 || b.device.Len()+len(batch) > BypassFrames {
		return false
	}
	if b.linkDepth != packet.Unparsed {
		packet.Parse(b.env.Memory, batch, b.linkDepth, b.hashSeed)
	}
	bytes := frame.TotalLen(batch)
	cost := b.tokens.TotalCost(batch, bytes)
	if !b.tokens.Covers(b.device.Bytes() + cost - b.tokens.Cost(batch[len(batch)-1])) { // the last may run into debt
		return false
	}
	b.offeredCost += uint64(cost)

	// One packet, picked at random, stands for the batch among the busiest flows.
	sample := batch[b.env.Random.Below(len(batch)):][:1]
	b.parse(sample)
	b.bypassable.Bypassed(now, sample[0], len(batch))
	b.device.Push(now, batch, bytes)
	return true
}

// bypassableOf returns q if a bypass may skip it, and otherwise nil.
func bypassableOf(q qdisc.Qdisc) qdisc.Bypassable {
	if b, ok := q.(qdisc.Bypassable); ok && b.CanBypass() {
		return b
	}
	return nil
}
