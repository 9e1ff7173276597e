package bottleneck

import (
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// arrival is a packet at the far end of the link.
type arrival struct {
	number  int
	delay   time.Duration
	flipped int // bits
}

// carry sends numbered packets over a link at a steady pace.
func carry(t *testing.T, s spec.Bottleneck, packets int, every time.Duration) (got []arrival, _ *State) {
	const length = 100
	r := newRig(t, s)
	r.sent = func(f frame.Frame) {
		// The number is also in the Ethernet header, which is never corrupted.
		data := r.frames.Bytes(f)
		a := arrival{number: int(data[0])<<16 | int(data[1])<<8 | int(data[2])}
		a.delay = r.now - time.Duration(a.number)*every
		for _, b := range data[3:] {
			a.flipped += bits.OnesCount8(b)
		}
		got = append(got, a)
	}
	for i := range packets {
		r.runTo(time.Duration(i) * every)
		r.Enqueue(r.now, r.batch(1, []byte{byte(i >> 16), byte(i >> 8), byte(i)}, length))
	}
	r.runTo(r.now + time.Minute)
	state := r.state()
	if r.Waiting() > 0 || state.SentBytes != uint64(length*len(got)) {
		t.Fatalf("%d packets are stuck, and %d packets count as %d bytes", r.Waiting(), len(got), state.SentBytes)
	}
	return got, state
}

func near(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if !(math.Abs(got/want-1) <= tolerance) {
		t.Errorf("%s is %.4g, want %.4g", what, got, want)
	}
}

func inOrder(got []arrival) bool {
	return slices.IsSortedFunc(got, func(a, b arrival) int { return a.number - b.number })
}

func TestLossHasItsShareAndItsRuns(t *testing.T) {
	t.Parallel()
	const packets, loss = 200_000, 0.1
	for burst, wantRun := range map[float64]float64{0: 1 / (1 - loss), 1: 1, 4: 4} {
		got, s := carry(t, spec.Bottleneck{Impairments: spec.Impairments{Loss: loss, LossBurst: burst}}, packets, ms)
		var runs, singles float64
		for i := 1; i < len(got); i++ {
			if gap := got[i].number - got[i-1].number; gap > 1 {
				runs++
				singles += float64(1 / (gap - 1))
			}
		}
		near(t, "the loss", float64(s.Drops.Loss)/packets, loss, 0.05)
		near(t, "the mean run", float64(packets-len(got))/runs, wantRun, 0.04)
		near(t, "the share of runs of one", singles/runs, 1/wantRun, 0.08) // as in a geometric distribution
	}
}

func TestJitterIsUniformAndKeepsTheOrder(t *testing.T) {
	s := spec.Bottleneck{Delay: 20 * ms, Impairments: spec.Impairments{Jitter: 5 * ms}}
	got, _ := carry(t, s, 50_000, 10*ms)
	var perMilli [10]float64
	for _, a := range got {
		if a.delay < 15*ms || a.delay > 25*ms {
			t.Fatalf("a delay of %v", a.delay)
		}
		perMilli[min((a.delay-15*ms)/ms, 9)]++
	}
	for _, n := range perMilli {
		near(t, "the count in a millisecond", n, 5000, 0.05)
	}
	for _, s.Delay = range []time.Duration{0, 20 * ms} {
		for _, s.DelayLimit = range []int{0, 1} {
			if got, _ := carry(t, s, 2000, ms/10); len(got) != 2000 || !inOrder(got) {
				t.Errorf("delay %v, limit %d: %d close packets arrived, or not in order", s.Delay, s.DelayLimit, len(got))
			}
		}
	}
}

func TestReorderDuplicateAndCorruptAreAsCounted(t *testing.T) {
	const packets = 100_000
	s := spec.Bottleneck{Delay: 10 * ms, Impairments: spec.Impairments{Reorder: 0.25, Duplicate: 0.05, Corrupt: 0.1}}
	got, state := carry(t, s, packets, ms)
	var early, flipped uint64
	for _, a := range got {
		if a.delay != 0 && a.delay != s.Delay || a.flipped > 1 {
			t.Fatalf("%+v", a)
		}
		early, flipped = early+uint64(1-a.delay/s.Delay), flipped+uint64(a.flipped)
	}
	if c := state.Impaired; c.Reordered != early || c.Corrupted != flipped || c.Duplicated != uint64(len(got)-packets) || inOrder(got) {
		t.Errorf("counted %+v; of %d, %d came early and %d corrupt", c, len(got), early, flipped)
	}
	near(t, "the share reordered", float64(early)/packets, s.Reorder, 0.03)
	near(t, "the share duplicated", float64(len(got)-packets)/packets, s.Duplicate, 0.05)
	near(t, "the share corrupted", float64(flipped)/packets, s.Corrupt, 0.04)

	again, _ := carry(t, s, 1000, ms)
	s.Seed++
	other, _ := carry(t, s, 1000, ms)
	if !slices.Equal(again[:900], got[:900]) || slices.Equal(again, other) {
		t.Error("the seed does not decide the result")
	}
}

func TestChangesOfLinkAccountForEveryFrame(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(3, 3))
	either := func(v float64) float64 { return v * float64(random.IntN(2)) }
	r := newRig(t, spec.Bottleneck{})
	var last uint32
	r.sent = func(f frame.Frame) {
		if r.numberOf(f) < last {
			t.Fatalf("packet %d left after packet %d", r.numberOf(f), last)
		}
		last = r.numberOf(f)
	}
	traces := []*spec.Trace{nil, nil, traceOf(t, "1"), traceOf(t, "3\n3\n3\n9")}
	for number := uint32(0); number < 40_000; r.state() {
		s := spec.Bottleneck{Delay: time.Duration(either(4e6)), DelayLimit: []int{0, 1, 8}[random.IntN(3)], Trace: traces[random.IntN(4)]}
		s.Rate, s.Impairments = aqm.Rate(either(5e6)), spec.Impairments{Loss: either(0.2), Duplicate: either(1), Jitter: time.Duration(either(6e6))}
		r.change(s)
		for range 40 {
			number++
			r.Enqueue(r.now, r.batch(1, udp(1, 1, 1, 0, number), 200))
			r.runTo(r.now + time.Duration(random.IntN(600_000)))
		}
	}
	r.runTo(r.now + time.Minute)
	if s := r.state(); r.Waiting() > 0 || s.Drops.Loss == 0 || s.Impaired.Duplicated == 0 {
		t.Errorf("%d packets are stuck; %+v, %+v", r.Waiting(), s.Drops, s.Impaired)
	}
}

func TestImpairmentsAllocateNothing(t *testing.T) {
	r := newRig(t, spec.Bottleneck{Delay: ms, Trace: traceOf(t, "1"), Impairments: spec.Impairments{Loss: 0.3, Jitter: ms, Reorder: 0.3, Duplicate: 0.3, Corrupt: 0.3}})
	var out [64]frame.Frame
	if n := testing.AllocsPerRun(100, func() {
		for i := range 20 {
			out[i] = r.frame(nil, 100)
		}
		r.Enqueue(r.now, out[:20])
		r.now += 2 * ms
		r.Free(out[:r.Dequeue(r.now, out[:])])
	}); n > 0 || r.state().Sent == 0 {
		t.Errorf("%v allocations a pass, with %d packets sent", n, r.state().Sent)
	}
}
