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

// Line is a ring of frames with a time for each. Frames come in batches, so the
// times are kept by the run, and a batch moves as one copy.
type Line struct {
	frames        *ring.Ring[frame.Frame]
	runs          *ring.Ring[run]
	front         run // what is left of the oldest run
	length, bytes int
	limit         int
}

// NewLine returns a line that has room up to limit, and storage for capacity
// frames if those are more.
func NewLine(limit, capacity int) Line {
	size := max(limit, capacity, 1)
	return Line{frames: ring.New[frame.Frame](size), runs: ring.New[run](size), limit: limit}
}

// Len returns how many frames there are.
func (l *Line) Len() int { return l.length }

// Bytes returns their total length.
func (l *Line) Bytes() int { return l.bytes }

// Room returns how many more frames the limit allows.
func (l *Line) Room() int { return max(l.limit-l.length, 0) }

// Oldest returns the time of the first frame, of which there must be one.
func (l *Line) Oldest() time.Duration { return l.front.at }

// Inherit takes over old's storage and frames, if that storage is large enough.
// l must be empty.
func (l *Line) Inherit(old *Line) {
	if old.frames.Cap() >= l.frames.Cap() {
		*l, *old = *old, *l
		l.limit, old.limit = old.limit, l.limit
	}
}

// Push appends up to MaxBatch frames, whose lengths add up to bytes. There must be
// storage for them.
func (l *Line) Push(at time.Duration, frames []frame.Frame, bytes int) {
	if len(frames) == 0 {
		return
	}
	l.frames.Push(frames)
	if l.length == 0 {
		l.front = run{at, int32(len(frames)), int32(bytes)}
	} else {
		l.runs.Push([]run{{at, int32(len(frames)), int32(bytes)}})
	}
	l.length, l.bytes = l.length+len(frames), l.bytes+bytes
}

// Pop moves frames of the oldest run to out, as far as tokens allows, if it is not
// nil. It returns how many, their length and their time.
func (l *Line) Pop(out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, at time.Duration) {
	frames := l.frames.Peek(min(len(out), int(l.front.frames)))
	n, bytes, at = len(frames), int(l.front.bytes), l.front.at
	if n < int(l.front.frames) {
		bytes = frame.TotalLen(frames)
	}
	if tokens != nil {
		n, bytes = tokens.Charge(frames, bytes)
	}
	copy(out, frames[:n])
	l.frames.Discard(n)
	l.length, l.bytes = l.length-n, l.bytes-bytes
	l.front.frames, l.front.bytes = l.front.frames-int32(n), l.front.bytes-int32(bytes)
	if l.front.frames == 0 && l.length > 0 {
		l.front = l.runs.Peek(1)[0]
		l.runs.Discard(1)
	}
	return n, bytes, at
}

// Remove implements Store.
func (l *Line) Remove(out []frame.Frame) (n int, at time.Duration) {
	n, _, at = l.Pop(out, nil)
	return n, at
}

// Restore implements Store.
func (l *Line) Restore(at time.Duration, frames []frame.Frame) {
	l.Push(at, frames, frame.TotalLen(frames))
}

// DropBefore drops, as overflow, the first frames while they are older than a time.
func (l *Line) DropBefore(env *Env, at time.Duration) {
	for l.length > 0 && l.front.at < at {
		n, _ := l.Remove(env.dropped[:])
		env.Drop(env.dropped[:n], drop.For.Overflow)
	}
}
