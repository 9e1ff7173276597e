package bottleneck

import (
	"encoding/binary"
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
	inUse  []bool          // by slot
	taken  []time.Duration // by slot
	now    time.Duration
	sent   func(frame.Frame)                  // may be nil
	origin func(headers []byte) *frame.Origin // nil unless frames come from Linux
}

func resolve(t testing.TB, s spec.Bottleneck) spec.Bottleneck {
	t.Helper()
	s, err := s.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func newRig(t testing.TB, s spec.Bottleneck) *rig { return newRigFor(t, s, Subscribers{}) }

func newRigFor(t testing.TB, s spec.Bottleneck, who Subscribers) *rig {
	t.Helper()
	r := newRigWith(t, 1<<15)
	var err error
	if r.Bottleneck, err = New(resolve(t, s), who, &r.frames, r); err != nil {
		t.Fatal(err)
	}
	return r
}

// newRigWith returns some frames, and no bottleneck.
func newRigWith(t testing.TB, slots int) *rig {
	t.Helper()
	r := &rig{t: t, spare: make([]frame.Frame, slots), inUse: make([]bool, slots), taken: make([]time.Duration, slots)}
	var err error
	if r.frames, err = frame.Map(slots, slotSize); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.frames.Close() })
	for i := range r.spare {
		r.spare[i] = frame.At(uint64(i)*slotSize, 0)
	}
	return r
}

func (r *rig) Free(frames []frame.Frame) {
	for _, f := range frames {
		if !r.inUse[r.frames.Slot(f)] {
			r.t.Fatalf("slot %d was freed twice", r.frames.Slot(f))
		}
		r.inUse[r.frames.Slot(f)] = false
		r.spare = append(r.spare, f)
	}
}

// Take gives the link a frame for a duplicate.
func (r *rig) Take(frames []frame.Frame) int {
	frames[0] = r.frame(nil, 0)
	return 1
}

// frame returns a frame of some length that starts with headers.
func (r *rig) frame(headers []byte, length int) frame.Frame {
	f := r.spare[len(r.spare)-1].WithLen(length)
	if r.origin != nil {
		f = r.frames.WithOrigin(f, r.origin(headers)).WithLen(length)
	}
	r.spare = r.spare[:len(r.spare)-1]
	r.inUse[r.frames.Slot(f)], r.taken[r.frames.Slot(f)] = true, r.now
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
	r.retune()
}

func (r *rig) retune() {
	if r.Tuning().Due() <= r.now {
		if err := r.Tuning().Retune(func(use func(time.Duration)) { use(r.now) }); err != nil {
			r.t.Fatal(err)
		}
	}
}

func (r *rig) change(s spec.Bottleneck) {
	next, err := r.Prepare(resolve(r.t, s), Subscribers{}, r.Holding())
	if err != nil {
		r.t.Fatal(err)
	}
	r.Apply(r.now, next)
}

// state returns the state, after checking that it accounts for every packet.
func (r *rig) state() *State {
	r.t.Helper()
	s := new(State)
	r.State(r.now, s)
	waiting := s.Queue + s.Device + s.Delayed
	if s.Offered+s.Impaired.Duplicated != s.Sent+s.Drops.Total()+uint64(waiting) || waiting != r.Waiting() || waiting != len(r.inUse)-len(r.spare) {
		r.t.Fatalf("offered %d, sent %d, dropped %d, waiting %d (%d by Waiting), %d frames in use",
			s.Offered, s.Sent, s.Drops.Total(), waiting, r.Waiting(), len(r.inUse)-len(r.spare))
	}
	return s
}

// udp returns the headers of a packet between hosts of the two test networks.
// number follows the UDP header, where numberOf reads it.
func udp(from, to uint8, port uint16, tos uint8, number uint32) []byte {
	h := []byte{12: 0x08, 14: 0x45, 15: tos, 23: 17, 26: 198, 18, 1, from, 198, 18, 2, to, 45: 0}
	binary.BigEndian.PutUint16(h[34:], port)
	binary.BigEndian.PutUint32(h[42:], number)
	return h
}

func (r *rig) portOf(f frame.Frame) uint16   { return binary.BigEndian.Uint16(r.frames.Head(f)[34:]) }
func (r *rig) numberOf(f frame.Frame) uint32 { return binary.BigEndian.Uint32(r.frames.Head(f)[42:]) }

func (r *rig) sojournOf(f frame.Frame) time.Duration { return r.now - r.taken[r.frames.Slot(f)] }

// source sends packets of one length at a steady pace.
type source struct {
	headers []byte
	length  int
	every   time.Duration
	next    time.Duration
}

// offer runs the sources for a time.
func (r *rig) offer(over time.Duration, sources []source) {
	for end := r.now + over; ; {
		first := &sources[0]
		for i := range sources {
			if sources[i].next < first.next {
				first = &sources[i]
			}
		}
		if first.next >= end {
			r.runTo(end)
			return
		}
		r.runTo(max(first.next, r.now))
		r.Enqueue(r.now, r.batch(1, first.headers, first.length))
		first.next = r.now + first.every
	}
}

// meanSojourn returns that of the packets that leave while run runs.
func (r *rig) meanSojourn(run func()) time.Duration {
	before := r.state()
	run()
	after := r.state()
	return time.Duration((after.Sojourn.Seconds - before.Sojourn.Seconds) / float64(after.Sent-before.Sent) * 1e9)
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
