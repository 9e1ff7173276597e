package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/ring"
)

// run is some consecutive frames that share a time.
type run struct {
	at            time.Duration
	frames, bytes int32
}

// TimedRing is a ring of frames with a time for each. Frames come in batches, so the
// times are kept by the run, and a batch moves as one copy.
type TimedRing struct {
	frames        *ring.Ring[frame.Frame]
	runs          *ring.Ring[run]
	front         run // what is left of the oldest run
	length, bytes int
	limit         int
}

// NewTimedRing returns a ring that has room up to limit, and storage for capacity
// frames if those are more.
func NewTimedRing(limit, capacity int) TimedRing {
	size := max(limit, capacity, 1)
	return TimedRing{frames: ring.New[frame.Frame](size), runs: ring.New[run](size), limit: limit}
}

// Len returns how many frames there are.
func (r *TimedRing) Len() int { return r.length }

// Bytes returns their total length.
func (r *TimedRing) Bytes() int { return r.bytes }

// Room returns how many more frames the limit allows.
func (r *TimedRing) Room() int { return max(r.limit-r.length, 0) }

// Oldest returns the time of the first frame, of which there must be one.
func (r *TimedRing) Oldest() time.Duration { return r.front.at }

// Inherit takes over old's storage and frames, if that storage is large enough.
// r must be empty.
func (r *TimedRing) Inherit(old *TimedRing) {
	if old.frames.Cap() >= r.frames.Cap() {
		*r, *old = *old, *r
		r.limit, old.limit = old.limit, r.limit
	}
}

// Push appends frames, whose lengths add up to bytes. There must be
// storage for them.
func (r *TimedRing) Push(at time.Duration, frames []frame.Frame, bytes int) {
	if len(frames) == 0 {
		return
	}
	r.frames.Push(frames)
	if r.length == 0 {
		r.front = run{at, int32(len(frames)), int32(bytes)}
	} else {
		r.runs.Push([]run{{at, int32(len(frames)), int32(bytes)}})
	}
	r.length, r.bytes = r.length+len(frames), r.bytes+bytes
}

// Pop moves frames of the oldest run to out, as far as tokens allows, if it is not
// nil. It returns how many, their length and their time.
func (r *TimedRing) Pop(out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, at time.Duration) {
	frames := r.frames.Peek(min(len(out), int(r.front.frames)))
	n, bytes, at = len(frames), int(r.front.bytes), r.front.at
	if n < int(r.front.frames) {
		bytes = frame.TotalLen(frames)
	}
	if tokens != nil {
		n, bytes = tokens.Charge(frames, bytes)
	}
	copy(out, frames[:n])
	r.frames.Discard(n)
	r.length, r.bytes = r.length-n, r.bytes-bytes
	r.front.frames, r.front.bytes = r.front.frames-int32(n), r.front.bytes-int32(bytes)
	if r.front.frames == 0 && r.length > 0 {
		r.front = r.runs.Peek(1)[0]
		r.runs.Discard(1)
	}
	return n, bytes, at
}

// Remove implements Store.
func (r *TimedRing) Remove(out []frame.Frame) (n int, at time.Duration) {
	n, _, at = r.Pop(out, nil)
	return n, at
}

// Restore implements Store.
func (r *TimedRing) Restore(at time.Duration, frames []frame.Frame) {
	r.Push(at, frames, frame.TotalLen(frames))
}

// DropBefore drops, as overflow, the first frames while they are older than a time.
func (r *TimedRing) DropBefore(env *Env, at time.Duration) {
	for r.length > 0 && r.front.at < at {
		n, _ := r.Remove(env.dropped[:])
		env.Drop(env.dropped[:n], drop.For.Overflow)
	}
}
