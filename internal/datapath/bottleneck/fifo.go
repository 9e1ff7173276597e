package bottleneck

import (
	"math/bits"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// fifo is one queue whose packets are judged as they arrive: by a curve, by
// PIE, or by the limit alone.
type fifo struct {
	_ cacheline.Pad
	*shared
	line    line
	red     *aqm.RED
	pie     *aqm.PIE
	dropped [aqm.MaxBatch]frame.Frame
	_       cacheline.Pad
}

func (q *fifo) length() int { return q.line.len }

func (q *fifo) drain(take func(time.Duration, []frame.Frame)) { q.line.drain(take) }

func (q *fifo) restore(arrived time.Duration, f frame.Frame) { q.line.push(arrived, []frame.Frame{f}) }

func (q *fifo) enqueue(now time.Duration, frames []frame.Frame) {
	batch := aqm.Batch{Now: now, Packets: len(frames), Queue: q.line.len}
	if q.ecn {
		for i, f := range frames {
			if packet.FindIP(q.memory.Headers(f)).ECT() {
				batch.ECT |= 1 << i
			}
		}
	}
	var v aqm.Verdicts
	switch {
	case q.red != nil:
		v = q.red.Decide(batch)
	case q.pie != nil:
		v = q.pie.Decide(batch)
	default:
		v = aqm.TailDrop(batch, q.line.limit)
	}
	if v != (aqm.Verdicts{}) {
		frames = q.apply(v, frames)
	}
	q.line.push(now, frames)
}

// apply carries out the verdicts and returns the survivors, in order.
func (q *fifo) apply(v aqm.Verdicts, frames []frame.Frame) []frame.Frame {
	q.counters.Drops.Early += uint64(v.Early.Count())
	q.counters.Drops.Forced += uint64(v.Forced.Count())
	q.counters.Drops.Overflow += uint64(v.Overflow.Count())
	for m := uint64(v.Marked); m != 0; m &= m - 1 {
		q.mark(frames[bits.TrailingZeros64(m)])
	}
	if q.observer != nil {
		q.report(frames, v.Early, drop.For.Early)
		q.report(frames, v.Forced, drop.For.Forced)
		q.report(frames, v.Overflow, drop.For.Overflow)
	}
	// Each frame is written to both lists, and only its own list grows.
	kept, dropped, mask := 0, 0, v.Dropped()
	for _, f := range frames {
		frames[kept], q.dropped[dropped&(aqm.MaxBatch-1)] = f, f
		dropped += int(mask & 1)
		kept += int(^mask & 1)
		mask >>= 1
	}
	q.recycler.Free(q.dropped[:dropped])
	return frames[:kept]
}

func (q *fifo) report(frames []frame.Frame, dropped aqm.Mask, why drop.Reason) {
	for m := uint64(dropped); m != 0; m &= m - 1 {
		q.observer.Dropped(frames[bits.TrailingZeros64(m):][:1], why)
	}
}

func (q *fifo) dequeue(now time.Duration, out []frame.Frame, tokens *bucket) (n, bytes int, arrived time.Duration) {
	n, bytes, arrived = q.line.pop(out, tokens)
	switch {
	case n == 0:
	case q.red != nil && q.line.len == 0:
		q.red.Emptied(now)
	case q.pie != nil && q.line.len == 0:
		q.pie.Departed(now, 0)
	case q.pie != nil:
		q.pie.Departed(now, now-arrived)
	}
	return n, bytes, arrived
}
