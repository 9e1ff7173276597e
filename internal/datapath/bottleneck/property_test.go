package bottleneck

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// pairings returns every algorithm under every isolation.
func pairings(rate aqm.Rate) (all []spec.Bottleneck) {
	for _, info := range aqm.Algorithms() {
		for _, isolate := range []aqm.Isolation{aqm.IsolateNone, aqm.IsolateFlows, aqm.IsolateHosts} {
			all = append(all, spec.Bottleneck{Params: aqm.Params{Algorithm: info.Name, Isolate: isolate, Rate: rate, Curve: "x^2"}})
		}
	}
	return all
}

func nameOf(s spec.Bottleneck) string { return fmt.Sprint(s.Algorithm, "/", s.Isolate) }

// vary draws the settings that are free in a pairing.
func vary(s spec.Bottleneck, random *rand.Rand) spec.Bottleneck {
	s.Limit, s.ECN, s.Seed = []int{0, 30, 300}[random.IntN(3)], random.IntN(2) == 0, random.Uint64()
	s.Flows, s.DeviceQueue = []int{0, 5, 64}[random.IntN(3)], []int{0, 0, 7}[random.IntN(3)]
	s.Count = []aqm.Count{aqm.CountPackets, aqm.CountBytes}[random.IntN(2)]
	s.Diffserv = []aqm.Diffserv{aqm.BestEffort, aqm.Diffserv3, aqm.Diffserv4}[random.IntN(3)]
	s.AckFilter = []aqm.AckFilter{aqm.NoAckFilter, aqm.CarefulAckFilter}[random.IntN(2)]
	s.Framing = []string{"", "ethernet"}[random.IntN(2)]
	return s
}

// mixedTraffic is bursts from many flows, of which a few send most. It checks each
// flow's order as the packets leave.
type mixedTraffic struct {
	*rig
	random           *rand.Rand
	offered, reached [200]uint32
}

func newMixedTraffic(r *rig, random *rand.Rand) *mixedTraffic {
	m := &mixedTraffic{rig: r, random: random}
	r.sent = func(f frame.Frame) {
		flow, number := r.portOf(f), r.numberOf(f)
		if number <= m.reached[flow] {
			r.t.Fatalf("packet %d of flow %d left after packet %d", number, flow, m.reached[flow])
		}
		m.reached[flow] = number
	}
	return m
}

// burst offers some packets, and then waits for up to pause for each.
func (m *mixedTraffic) burst(pause time.Duration) {
	frames := make([]frame.Frame, 1+m.random.IntN(1+m.random.IntN(100)))
	for i := range frames {
		flow := m.random.IntN(1 + m.random.IntN(1+m.random.IntN(len(m.offered))))
		m.offered[flow]++
		tos := []uint8{0, 2, 8 << 2, 46<<2 | 1, 34 << 2}[flow%5]
		frames[i] = m.frame(udp(uint8(flow%7), uint8(flow%3), uint16(flow), tos, m.offered[flow]), []int{60, 600, 1514}[m.random.IntN(3)])
	}
	m.Enqueue(m.now, frames)
	m.runTo(m.now + time.Duration(len(frames))*time.Duration(m.random.Int64N(int64(pause))))
}

func TestEveryPairingAccountsKeepsOrderAndHoldsTheRate(t *testing.T) {
	t.Parallel()
	for i, s := range pairings(20 * aqm.Mbit) {
		t.Run(nameOf(s), func(t *testing.T) {
			random := rand.New(rand.NewPCG(1, uint64(i)))
			s := resolve(t, vary(s, random))
			r := newRig(t, s)
			traffic := newMixedTraffic(r, random)
			inOrder := r.sent
			var wireFree time.Duration // when a link of this rate would have sent all so far
			r.sent = func(f frame.Frame) {
				inOrder(f)
				if ahead := wireFree - r.now; ahead > time.Duration(s.Burst)*400 {
					t.Fatalf("at %v the port is %v ahead of its rate", r.now, ahead)
				}
				wireFree = max(wireFree, r.now) + time.Duration(f.Len())*400
			}
			for step := range 900 {
				traffic.burst([]time.Duration{300, 500, 1500}[step/100%3] * time.Microsecond)
				if r.Queue() > s.Limit {
					t.Fatalf("%d packets wait, over the limit of %d", r.Queue(), s.Limit)
				}
				if step%50 == 0 {
					r.state()
				}
			}
			r.runTo(r.now + time.Minute)
			if got := r.state(); r.Waiting() > 0 || got.Sent < got.Offered/4 || got.Drops.Total()+got.Marked == 0 && s.Limit < 1000 {
				t.Errorf("%d packets are stuck; sent %d of %d, and dropped %+v", r.Waiting(), got.Sent, got.Offered, got.Drops)
			}
		})
	}
}

// The curves are alike in how they change, so three stand for them all.
func TestChangeBetweenAnyTwoLosesNothingAndAllocatesNothing(t *testing.T) {
	var kinds []spec.Bottleneck
	for _, s := range pairings(20 * aqm.Mbit) {
		if info, _ := aqm.Lookup(string(s.Algorithm)); !info.HasCurve() || s.Algorithm == "red-le" || s.Algorithm == "ared" || s.Algorithm == "esared" {
			kinds = append(kinds, s)
		}
	}
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // so that only this goroutine allocates
	random := rand.New(rand.NewPCG(2, 2))
	r := newRig(t, kinds[0])
	traffic := newMixedTraffic(r, random)
	moved := 0
	change := func(s spec.Bottleneck) {
		s = vary(s, random)
		s.Delay = []time.Duration{0, 3 * ms, 9 * ms}[random.IntN(3)]
		for range 3 {
			traffic.burst(300 * time.Microsecond)
		}
		prepared, err := r.Prepare(resolve(t, s), Subscribers{}, r.Holding())
		if err != nil {
			t.Fatal(err)
		}
		before, waiting := r.state(), r.Waiting()
		if allocations(func() { r.Apply(r.now, prepared) }) > 0 || r.state().Drops != before.Drops || r.Waiting() != waiting {
			t.Fatalf("a change to %+v allocated, or took the %d waiting packets to %d", s, waiting, r.Waiting())
		}
		moved += before.Queue
	}
	for _, from := range kinds {
		for _, to := range kinds {
			change(from)
			change(to)
			r.runTo(r.now + time.Duration(random.IntN(100))*ms)
		}
	}
	r.runTo(r.now + time.Minute)
	if r.state(); r.Waiting() > 0 || moved < 10*len(kinds)*len(kinds) {
		t.Errorf("%d packets are stuck, and the changes found %d waiting", r.Waiting(), moved)
	}
}

// allocations is testing.AllocsPerRun for a function that can run only once.
func allocations(f func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return after.Mallocs - before.Mallocs
}

func TestPacketPathAndStateAllocateNothing(t *testing.T) {
	for _, s := range pairings(aqm.Mbit) {
		if s.Algorithm != "red" && s.Algorithm != aqm.PIEQueue && s.Algorithm != aqm.CoDelQueue && s.Algorithm != aqm.CakeQueue {
			continue
		}
		s.ECN, s.Limit, s.AckFilter = true, 100, aqm.CarefulAckFilter
		r := newRig(t, s)
		var batches [][]frame.Frame
		for i := range 201 {
			batches = append(batches, r.batch(20, udp(uint8(i%5), 1, uint16(i%9), uint8(i&1), 0), 1000))
		}
		var state State
		var out [64]frame.Frame
		if n := testing.AllocsPerRun(200, func() {
			r.now += 10 * ms
			r.Enqueue(r.now, batches[0])
			r.Free(out[:r.Dequeue(r.now, out[:])])
			r.State(r.now, &state)
			batches = batches[1:]
		}); n > 0 {
			t.Errorf("%s: %v allocations a pass", nameOf(s), n)
		}
	}
}

// A script that follows a varying link changes the rate all the time.
func TestSmallChangesOfRateLeaveTheSojournTimeAlone(t *testing.T) {
	t.Parallel()
	for _, s := range pairings(20 * aqm.Mbit) {
		switch s.Algorithm {
		case aqm.DropTail, "red-le", "ared", "esared", "sared", "fxred", aqm.PIEQueue, aqm.CoDelQueue, aqm.FQCoDelQueue, aqm.CakeQueue:
		default:
			continue
		}
		t.Run(nameOf(s), func(t *testing.T) {
			t.Parallel()
			var sojourn [2]time.Duration
			for changing := range sojourn {
				r := newRig(t, s)
				// Two flows offer 110% of the rate between them.
				sources := []source{{udp(1, 1, 1, 0, 0), 1250, 909 * time.Microsecond, 0}, {udp(2, 1, 2, 0, 0), 1250, 909 * time.Microsecond, 400 * time.Microsecond}}
				sojourn[changing] = r.meanSojourn(func() {
					for step := range 200 {
						r.offer(100*ms, sources)
						if next := s; changing == 1 {
							next.Rate += aqm.Rate(step&1) * aqm.Kbit
							r.change(next)
						}
					}
				})
			}
			if (sojourn[1] - sojourn[0]).Abs() > sojourn[0]/20 {
				t.Errorf("the mean sojourn time is %v at a steady rate, and %v with changes", sojourn[0], sojourn[1])
			}
		})
	}
}
