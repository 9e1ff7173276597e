package qdisc

import (
	"math/bits"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// FIFO is one queue whose packets are decided on as they arrive, a batch at a
// time: by a curve, by PIE, or by the limit alone.
type FIFO struct {
	_ cacheline.Pad
	Line
	env *Env
	ecn bool

	curve      *decision.Decider // or nil
	red        decision.RED
	pieProfile *decision.PIEProfile // or nil
	pie        decision.PIE

	lengths [MaxBatch]int32
	_       cacheline.Pad
}

func newFIFO(env *Env, c Config) Qdisc {
	return &FIFO{Line: NewLine(c.Limit, c.Capacity), env: env, ecn: c.ECN, curve: c.Curve, red: decision.NewRED(), pieProfile: pieProfile(c.Params)}
}

func pieProfile(p aqm.Params) *decision.PIEProfile {
	if p.Algorithm != aqm.PIEQueue {
		return nil
	}
	return &decision.PIEProfile{
		Target: p.Target, TUpdate: p.TUpdate, MaxBurst: p.MaxBurst, Alpha: p.Alpha, Beta: p.Beta,
		MeanPacket: p.MeanPacket, Limit: p.Limit, ECN: p.ECN,
	}
}

// Depth implements Qdisc. A FIFO parses only the packets that it marks.
func (q *FIFO) Depth() packet.Depth { return packet.Unparsed }

// Enqueue implements Qdisc.
func (q *FIFO) Enqueue(now time.Duration, frames []frame.Frame) {
	byBytes := q.curve != nil && q.curve.CountsBytes()
	var accepted, queued int
	if byBytes {
		accepted, queued = q.curve.Accept(&q.red, now, q.length, q.bytes, decision.LengthsOf(frames))
		if accepted == len(frames) {
			q.Push(now, frames, queued-q.bytes)
			return
		}
	}
	batch := decision.Batch{Now: now, Packets: len(frames), Queue: q.length}
	if q.ecn {
		batch.ECT = decision.Mask(packet.ECTSet(q.env.Memory, frames))
	}
	var v decision.Verdicts
	switch {
	case byBytes:
		v = q.curve.DecideBytes(&q.red, batch, accepted, queued, decision.LengthsOf(frames))
	case q.curve != nil:
		v = q.curve.Decide(&q.red, batch)
	case q.pieProfile != nil:
		if !q.pie.Accept(q.pieProfile, batch) {
			v = q.pie.Decide(q.pieProfile, &q.env.Random, batch, q.bytes, q.lengthsOf(frames))
		}
	default:
		v = decision.TailDrop(batch, q.limit)
	}
	if v != (decision.Verdicts{}) {
		frames = q.apply(v, frames)
	}
	q.Push(now, frames, frame.TotalLen(frames))
}

func (q *FIFO) lengthsOf(frames []frame.Frame) []int32 {
	lengths := q.lengths[:len(frames)]
	for i, f := range frames {
		lengths[i] = int32(f.Len())
	}
	return lengths
}

// apply carries out the verdicts and returns the survivors, in order.
func (q *FIFO) apply(v decision.Verdicts, frames []frame.Frame) []frame.Frame {
	env := q.env
	env.Drops.Early += uint64(v.Early.Count())
	env.Drops.Forced += uint64(v.Forced.Count())
	env.Drops.Overflow += uint64(v.Overflow.Count())
	for m := uint64(v.Marked); m != 0; m &= m - 1 {
		marked := frames[bits.TrailingZeros64(m):][:1]
		packet.Parse(env.Memory, marked, packet.Offsets, 0)
		env.mark(marked[0])
	}
	if env.Observer != nil {
		q.report(frames, v.Early, drop.For.Early)
		q.report(frames, v.Forced, drop.For.Forced)
		q.report(frames, v.Overflow, drop.For.Overflow)
	}
	gone := env.dropped[:0]
	for m := uint64(v.Dropped()); m != 0; m &= m - 1 {
		gone = append(gone, frames[bits.TrailingZeros64(m)])
	}
	if len(gone) > 0 {
		env.Recycler.Free(gone)
		frames = frames[:frame.Omit(frames, uint64(v.Dropped()))]
	}
	return frames
}

func (q *FIFO) report(frames []frame.Frame, dropped decision.Mask, why drop.Reason) {
	for m := uint64(dropped); m != 0; m &= m - 1 {
		q.env.Observer.Dropped(frames[bits.TrailingZeros64(m):][:1], why)
	}
}

// Dequeue implements Qdisc.
func (q *FIFO) Dequeue(now time.Duration, out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, arrived time.Duration) {
	if q.length == 0 {
		return 0, 0, 0
	}
	n, bytes, arrived = q.Pop(out, tokens)
	sojourn := now - arrived
	if q.length == 0 {
		sojourn = 0
		q.red.Emptied(now)
	}
	if q.pieProfile != nil {
		q.pie.Departed(q.pieProfile, now, sojourn)
	}
	return n, bytes, arrived
}

// Trim implements Qdisc.
func (q *FIFO) Trim(time.Duration) {
	n, _ := q.Remove(q.env.dropped[:1])
	q.env.Drop(q.env.dropped[:n], drop.For.Overflow)
}

// Inherit implements Qdisc.
func (q *FIFO) Inherit(now time.Duration, old Qdisc) {
	was, isFIFO := old.(*FIFO)
	switch {
	case q.curve == nil:
	case isFIFO && was.curve != nil && was.curve.CountsBytes() == q.curve.CountsBytes():
		q.red = was.red
		q.red.Resume(now, was.Average(now)) // any idle time so far passed at the old rate
	default:
		q.red.Resume(now, q.curve.Measure(old.Len(), old.Bytes()))
	}
	if isFIFO {
		q.Line.Inherit(&was.Line)
		if was.pieProfile != nil {
			q.pie = was.pie
		}
	}
}

// Average implements Qdisc.
func (q *FIFO) Average(now time.Duration) float64 {
	if q.curve == nil {
		return float64(q.length)
	}
	return q.curve.Average(&q.red, now, q.length)
}

// Rank implements Qdisc. A FIFO does not tell flows apart.
func (q *FIFO) Rank(time.Duration, *Ranking) {}
