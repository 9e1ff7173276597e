package qdisc

import (
	"math/bits"
	"slices"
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
// time: by a curve, or by the limit alone. It parses only the packets that it marks.
type FIFO struct {
	_ cacheline.Pad
	TimedRing
	env     *Env
	ecn     bool
	curve   *decision.RED // or nil
	red     decision.Ring
	arrived [1]time.Duration
	_       cacheline.Pad
}

// NewFIFO returns an empty queue with storage for capacity frames, or nil if a FIFO
// cannot do what p and its manager ask.
func NewFIFO(env *Env, p aqm.Params, manager decision.Manager, capacity int) *FIFO {
	curve, isCurve := manager.(*decision.RED)
	if p.Isolation() != aqm.IsolateNone || p.Algorithm != aqm.DropTail && (!isCurve || !curve.Plain()) {
		return nil
	}
	return &FIFO{TimedRing: NewTimedRing(p.Limit, capacity), env: env, ecn: p.ECN, curve: curve}
}

// Admit offers up to MaxBatch frames, and may reorder the slice. If they find the queue idle
// and all may leave at once, as far as room and the link allow, it charges and returns them.
func (q *FIFO) Admit(now time.Duration, frames []frame.Frame, link *shaper.Bucket, room int) (passed []frame.Frame, bytes int) {
	if q.length == 0 && len(frames) <= room && (q.curve == nil || q.curve.Calm(&q.red.REDState, now)) {
		if bytes = frame.TotalLen(frames); link.PayAll(frames, bytes) {
			return frames, bytes
		}
	}
	for batch := range slices.Chunk(frames, decision.MaxBatch) {
		q.enqueue(now, batch)
	}
	return nil, 0
}

func (q *FIFO) enqueue(now time.Duration, frames []frame.Frame) {
	if q.curve == nil {
		if len(frames) > q.Room() {
			frames = q.apply(decision.TailDrop(len(frames), q.Room()), frames)
		}
		q.Push(now, frames, frame.TotalLen(frames))
		return
	}
	red := &q.red
	red.Packets, red.Bytes, red.Random = q.length, q.bytes, q.env.Random
	if q.ecn {
		red.ECT = decision.Mask(packet.ECTSet(q.env.Memory, frames))
	}
	if !q.curve.Decide(red, now, decision.LengthsOf(frames)) {
		frames = q.apply(red.Verdicts, frames)
	}
	q.env.Random = red.Random
	q.Push(now, frames, red.Bytes-q.bytes)
}

// apply carries out the verdicts and returns the survivors, in order.
func (q *FIFO) apply(v decision.Verdicts, frames []frame.Frame) []frame.Frame {
	for m := uint64(v.Marked); m != 0; m &= m - 1 {
		marked := frames[bits.TrailingZeros64(m):][:1]
		packet.Parse(q.env.Memory, marked, packet.Offsets, 0)
		q.env.mark(marked[0])
	}
	if v.Dropped() == 0 {
		return frames
	}
	q.refuse(frames, v.Early, drop.For.Early)
	q.refuse(frames, v.Forced, drop.For.Forced)
	q.refuse(frames, v.Overflow, drop.For.Overflow)
	q.env.Flush()
	return frames[:frame.Omit(frames, uint64(v.Dropped()))]
}

func (q *FIFO) refuse(frames []frame.Frame, these decision.Mask, why drop.Reason) {
	for m := uint64(these); m != 0; m &= m - 1 {
		q.env.refuse(frames[bits.TrailingZeros64(m)], why)
	}
}

// Serve moves frames that arrived together to out, as far as the link allows. It returns
// how many, their length and their one time of arrival.
func (q *FIFO) Serve(now time.Duration, out []frame.Frame, link *shaper.Bucket) (n, bytes int, arrived []time.Duration) {
	if q.length == 0 {
		return 0, 0, nil
	}
	n, bytes, q.arrived[0] = q.Pop(out, link)
	if q.length == 0 {
		q.red.Emptied(now)
	}
	return n, bytes, q.arrived[:]
}

// Next returns when Serve may next give a frame, which is at once.
func (q *FIFO) Next() time.Duration { return 0 }

// Inherit takes over an average, and if old is not nil, as much of its frames as fits.
func (q *FIFO) Inherit(now time.Duration, average float64, old *FIFO) {
	if old != nil {
		q.red.REDState = old.red.REDState
		q.TimedRing.Inherit(&old.TimedRing)
	}
	q.red.Resume(now, average)
}

// Average returns RED's average, or the length where there is none.
func (q *FIFO) Average(now time.Duration) float64 {
	if q.curve == nil {
		return float64(q.length)
	}
	return q.curve.Average(&q.red.REDState, now, q.length)
}
