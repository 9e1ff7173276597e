package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/ring"
)

// run is some consecutive frames that share a time.
type run struct {
	at     time.Duration
	frames int
}

// line is a ring of frames with a time for each. Frames come in batches, so the
// times are kept by the run.
type line struct {
	frames *ring.Ring[frame.Frame]
	runs   *ring.Ring[run]
	front  run // what is left of the oldest run
	len    int
	limit  int
}

// newLine returns a line that has room up to limit, and storage for inherited
// frames if those are more.
func newLine(limit, inherited int) line {
	size := max(limit, inherited, 1)
	return line{frames: ring.New[frame.Frame](size), runs: ring.New[run](size), limit: limit}
}

func (l *line) room() int { return max(l.limit-l.len, 0) }

func (l *line) drain(take func(at time.Duration, frames []frame.Frame)) {
	for l.len > 0 {
		frames := l.frames.Peek(l.front.frames)
		take(l.front.at, frames)
		l.advance(len(frames))
	}
}

// push appends frames, for which there must be storage.
func (l *line) push(at time.Duration, frames []frame.Frame) {
	if len(frames) == 0 {
		return
	}
	l.frames.Push(frames)
	if l.len == 0 {
		l.front = run{at, len(frames)}
	} else {
		l.runs.Push([]run{{at, len(frames)}})
	}
	l.len += len(frames)
}

// pop moves frames of the oldest run to out, as far as tokens allows. It
// returns how many, their length and their time.
func (l *line) pop(out []frame.Frame, tokens *bucket) (n, bytes int, at time.Duration) {
	frames := l.frames.Peek(min(len(out), l.front.frames))
	n, bytes = tokens.charge(frames)
	copy(out, frames[:n])
	at = l.front.at
	l.advance(n)
	return n, bytes, at
}

// advance removes n frames of the oldest run.
func (l *line) advance(n int) {
	l.frames.Discard(n)
	l.len -= n
	if l.front.frames -= n; l.front.frames == 0 && l.len > 0 {
		l.front = l.runs.Peek(1)[0]
		l.runs.Discard(1)
	}
}
