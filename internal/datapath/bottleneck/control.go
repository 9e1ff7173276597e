package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// ControlFrames is the most control frames that wait ahead of the queue. They
// are not among spec.Bottleneck.Frames.
const ControlFrames = 64

// Control traffic may take a twentieth of the rate, in bursts of controlBurst bytes.
const (
	controlShare = 20
	controlBurst = 4096
)

func newControlPolicer(s spec.Bottleneck) bucket {
	s.Rate, s.Burst, s.CatchUp = s.Rate/controlShare, controlBurst, 0
	return newBucket(s)
}

// EnqueueControl offers the machine's own control traffic, such as ARP and BFD.
// It leaves before everything that is queued, and is shaped and delayed like the
// rest. What is over its share joins the ordinary queue.
func (b *Bottleneck) EnqueueControl(now time.Duration, frames []frame.Frame) {
	if b.backlog() == 0 {
		b.tokens.fill(now, b.tokens.burst)
	}
	b.policer.fill(now, b.policer.burst)
	n, _ := b.policer.charge(frames[:min(len(frames), b.control.room())])
	b.counters.Offered += uint64(n)
	b.control.push(now, frames[:n])
	b.Enqueue(now, frames[n:])
}
