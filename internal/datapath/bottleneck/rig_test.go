package bottleneck

import (
	"testing"
	"time"

	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

const slotSize = 256 // only headers are stored; a frame may state any length

// rig is a bottleneck in virtual time, with frames to offer it.
type rig struct {
	*Bottleneck
	t      testing.TB
	frames frame.Memory
	spare  []frame.Frame
	inUse  map[int]bool
	now    time.Duration
	sent   func(frame.Frame) // may be nil
}

func resolve(t testing.TB, s spec.Bottleneck) spec.Bottleneck {
	t.Helper()
	s, err := s.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func newRig(t testing.TB, s spec.Bottleneck) *rig {
	t.Helper()
	const slots = 1 << 14
	r := &rig{t: t, inUse: map[int]bool{}}
	var err error
	r.frames, err = frame.Map(slots, slotSize)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.frames.Close() })
	for i := range uint64(slots) {
		r.spare = append(r.spare, frame.At(i*slotSize, 0))
	}
	r.Bottleneck, err = New(resolve(t, s), &r.frames, r)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func (r *rig) Free(frames []frame.Frame) {
	for _, f := range frames {
		if !r.inUse[r.frames.Slot(f)] {
			r.t.Fatalf("slot %d was freed twice", r.frames.Slot(f))
		}
		delete(r.inUse, r.frames.Slot(f))
		r.spare = append(r.spare, f)
	}
}

// frame returns a frame of some length that starts with headers.
func (r *rig) frame(headers []byte, length int) frame.Frame {
	f := r.spare[len(r.spare)-1].WithLen(length)
	r.spare = r.spare[:len(r.spare)-1]
	r.inUse[r.frames.Slot(f)] = true
	head := r.frames.Head(f)
	clear(head[:])
	copy(head[:], headers)
	return f
}

func (r *rig) batch(n int, headers []byte, length int) []frame.Frame {
	frames := make([]frame.Frame, n)
	for i := range frames {
		frames[i] = r.frame(headers, length)
	}
	return frames
}

// runTo transmits all that is due up to a time.
func (r *rig) runTo(end time.Duration) {
	var out [64]frame.Frame
	for next := r.Next(); next <= end; next = r.Next() {
		r.now = max(r.now, next)
		n := r.Dequeue(r.now, out[:])
		for _, f := range out[:n] {
			if r.sent != nil {
				r.sent(f)
			}
		}
		r.Free(out[:n])
	}
	r.now = end
}

func (r *rig) change(s spec.Bottleneck) {
	next, err := Successor(resolve(r.t, s), r.Holding(), &r.frames, r)
	if err != nil {
		r.t.Fatal(err)
	}
	next.Adopt(r.now, r.Bottleneck)
	r.Bottleneck = next
}

// state returns the state, after checking that it accounts for every packet.
func (r *rig) state() *State {
	r.t.Helper()
	s := new(State)
	r.State(r.now, s)
	waiting := s.Queue + s.Device + s.Delayed
	if s.Offered != s.Sent+s.Drops.Total()+uint64(waiting) || waiting != r.Waiting() || waiting != len(r.inUse) {
		r.t.Fatalf("offered %d, sent %d, dropped %d, waiting %d (%d by Waiting), %d frames in use",
			s.Offered, s.Sent, s.Drops.Total(), waiting, r.Waiting(), len(r.inUse))
	}
	return s
}

// witness is an Observer that counts.
type witness struct {
	*rig
	drops  drop.Counts
	marked uint64
}

func (w *witness) Dropped(frames []frame.Frame, why drop.Reason) {
	drop.Count(&w.drops, why, len(frames))
	for _, f := range frames {
		if !w.inUse[w.frames.Slot(f)] {
			w.t.Error("the observer saw a frame that was already freed")
		}
	}
}

func (w *witness) Marked(f frame.Frame) {
	if w.frames.Head(f)[15]&3 == 3 {
		w.marked++
	}
}
