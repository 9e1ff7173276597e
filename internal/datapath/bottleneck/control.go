package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
)

// ControlFrames is the most control frames that wait ahead of the queue. They
// are not among spec.Bottleneck.Frames.
const ControlFrames = 64

// Control traffic may take a twentieth of the rate, in bursts of controlBurst bytes.
const (
	controlShare = 20
	controlBurst = 4096
)

// EnqueueControl offers the machine's own control traffic, such as ARP and BFD.
// It leaves before everything that is queued, and is shaped and delayed like the
// rest. What is over its share joins the ordinary queue.
func (b *Bottleneck) EnqueueControl(now time.Duration, frames []frame.Frame) {
	if !b.busy() {
		b.tokens.Fill(now, false)
	}
	fitting := frames[:min(len(frames), b.control.Room())]
	b.parse(fitting)
	b.policer.Fill(now, false)
	n, bytes := b.policer.Charge(fitting, frame.TotalLen(fitting))
	b.offered += uint64(n)
	b.control.Push(now, frames[:n], bytes)
	b.Enqueue(now, frames[n:])
}
