package bottleneck

import (
	"cmp"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// Holding is a number of frames on each side of the token bucket.
type Holding struct{ Queued, Delayed int }

// Limits returns the most that a bottleneck accepts.
func Limits(s spec.Bottleneck) Holding { return Holding{s.Limit + s.DeviceQueue, s.DelayLimit} }

// Frames returns the total.
func (h Holding) Frames() int { return h.Queued + h.Delayed }

// Max returns the larger of each part.
func (h Holding) Max(other Holding) Holding {
	return Holding{max(h.Queued, other.Queued), max(h.Delayed, other.Delayed)}
}

// Holding returns what the bottleneck holds now.
func (b *Bottleneck) Holding() Holding { return Holding{b.backlog() - b.control.len, b.delayed.len} }

// Adopt makes a new bottleneck take the place of old, with its counters and its
// waiting frames in their order. Frames in the delay line get the new delay.
func (b *Bottleneck) Adopt(now time.Duration, old *Bottleneck) {
	b.counters, b.observer = old.counters, old.observer
	old.control.drain(b.control.push)
	if b.red != nil {
		b.red.Resume(now, old.Average(now))
	}
	if b.tokens.at = now; b.tokens.rate > 0 && old.tokens.rate > 0 {
		old.tokens.fill(now, old.tokens.burst)
		b.tokens.credit = min(old.tokens.credit, b.tokens.burst)
	}
	old.delayed.drain(func(due time.Duration, frames []frame.Frame) { b.delayed.push(due-old.delay+b.delay, frames) })

	waiting := make([]entry, 0, old.backlog())
	collect := func(arrived time.Duration, frames []frame.Frame) {
		for _, f := range frames {
			waiting = append(waiting, entry{frame: f, arrived: arrived})
		}
	}
	old.device.drain(collect)
	old.queue.drain(collect)
	slices.SortStableFunc(waiting, func(a, b entry) int { return cmp.Compare(a.arrived, b.arrived) })
	for _, e := range waiting {
		b.queue.restore(e.arrived, e.frame)
	}
	b.feedDevice(now)
}
