package bottleneck

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// These tests send one capture through a port, and through one circuit of the same rate on a
// faster port. A circuit may send up to a tick of the wheel early, and that is enough to put CoDel
// on another course. So lengths are multiples of 100 bytes, which take 80 µs, and the worker comes
// by once in five of those. No packet then falls due within a tick after a pass.
const (
	homeRate = 10 * aqm.Mbit
	passTime = 400 * time.Microsecond
)

// stream is some flows of one kind, which between them offer a part of homeRate.
type stream struct {
	from, tos uint8
	flows     int
	length    int
	load      float64
}

type captured struct {
	at      time.Duration
	headers []byte
	length  int
}

// captureOf returns the streams' packets for some time. A packet's port is 100 times its stream's
// place plus its flow.
func captureOf(streams []stream, over time.Duration) (capture []captured) {
	random := rand.New(rand.NewPCG(6, 6))
	for i, s := range streams {
		gap := 8e9 * float64(s.length) / s.load / float64(homeRate)
		for n, at := 0, passTime; at < over; n, at = n+1, at+time.Duration(gap*(0.5+random.Float64())) {
			capture = append(capture, captured{at.Truncate(passTime), udp(s.from, 1, uint16(100*i+n%s.flows), s.tos, 0), s.length})
		}
	}
	slices.SortStableFunc(capture, func(a, b captured) int { return int(a.at - b.at) })
	return capture
}

// outcome is what a stream got.
type outcome struct {
	share   float64 // of homeRate
	marked  float64 // the part of its packets that left with CE
	sojourn time.Duration
}

func (o outcome) String() string {
	return fmt.Sprintf("%.3f of the rate, %.3f marked, %v", o.share, o.marked, o.sojourn)
}

func (o outcome) isCloseTo(with outcome) bool {
	return math.Abs(o.share-with.share) <= 0.002+0.02*with.share && math.Abs(o.marked-with.marked) <= 0.02+0.1*with.marked &&
		(o.sojourn-with.sojourn).Abs() <= ms/2+with.sojourn/10
}

// play leaves the capture's first quarter out of the outcomes.
func (r *rig) play(capture []captured, streams int) []outcome {
	end := capture[len(capture)-1].at
	got, packets := make([]outcome, streams), make([]int, streams)
	transmit := func(frames []frame.Frame) {
		for _, f := range frames {
			if i := r.portOf(f) / 100; r.now > end/4 {
				packets[i]++
				got[i].share += 8 * float64(f.Len()) / (end * 3 / 4).Seconds() / float64(homeRate)
				got[i].sojourn += r.sojournOf(f)
				if r.frames.Head(f)[15]&3 == 3 {
					got[i].marked++
				}
			}
		}
		r.Free(frames)
	}
	var out [64]frame.Frame
	for ; len(capture) > 0; r.now += passTime {
		transmit(out[:r.Dequeue(r.now, out[:])])
		for ; len(capture) > 0 && capture[0].at == r.now; capture = capture[1:] {
			transmit(r.Admit(r.now, r.batch(1, capture[0].headers, capture[0].length), false, 1))
		}
		transmit(out[:r.Dequeue(r.now, out[:])])
		r.retune()
	}
	r.state()
	for i, n := range packets {
		got[i].marked, got[i].sojourn = got[i].marked/float64(max(n, 1)), got[i].sojourn/time.Duration(max(n, 1))
	}
	return got
}

// homeRig has one circuit of homeRate, for all the test hosts, on a port that is given some keys.
func homeRig(t *testing.T, given aqm.Params, sqm aqm.Algorithm) *treeRig {
	home := circuit(1, subscriber.Root, 0, homeRate)
	home.Addresses, home.Plan[subscriber.Down].AQM = []netip.Prefix{netip.MustParsePrefix("198.18.2.0/24")}, sqm
	given.Rate = aqm.Gbit
	return newTreeRig(t, spec.Bottleneck{Params: given}, subscriber.Down, &subscriber.Tree{Circuits: []subscriber.Circuit{home}})
}

// compare returns what the streams got in a circuit, which must be exactly what they get on a
// port. Two cases need only be close: a port's ring draws its random numbers in another order,
// and a circuit takes the nearest of some tables where a port retunes its curve.
func compare(t *testing.T, home *treeRig, given aqm.Params, streams []stream, capture []captured) []outcome {
	t.Helper()
	given.Rate = homeRate
	port := newRig(t, spec.Bottleneck{Params: given})
	roughly := port.Tree() == nil && given.Algorithm != aqm.DropTail || port.Tuning() != nil
	want, got := port.play(capture, len(streams)), home.play(capture, len(streams))
	for i := range streams {
		if got[i] != want[i] && (!roughly || !got[i].isCloseTo(want[i])) {
			t.Errorf("%+v\n   on a port: %v\nin a circuit: %v", streams[i], want[i], got[i])
		}
	}
	if unmatched := home.read().Unmatched; unmatched.Packets > 0 {
		t.Errorf("%d packets missed the circuit", unmatched.Packets)
	}
	return got
}

func TestACircuitQueuesAsAPortDoesUnderEveryAlgorithm(t *testing.T) {
	t.Parallel()
	const ect = 2
	streams := []stream{{1, 0, 1, 1500, 0.45}, {2, 0, 4, 1000, 0.55}, {3, ect, 1, 1500, 0.12}, {3, 0, 1, 100, 0.01}}
	// In each fourth second the load is light, so that the queue empties and packets may bypass it.
	capture := slices.DeleteFunc(captureOf(streams, 12*time.Second), func(p captured) bool { return p.at/time.Second%4 == 3 && p.length == 1000 })
	for _, s := range append(pairings(0), spec.Bottleneck{}) { // and the default
		t.Run(nameOf(s), func(t *testing.T) {
			t.Parallel()
			s.ECN = true
			compare(t, homeRig(t, s.Params, ""), s.Params, streams, capture)
		})
	}
}

func TestACircuitHasAllThatAPortHas(t *testing.T) {
	t.Parallel()
	const cs1, ef = 8 << 2, 46 << 2
	cake, red := aqm.Params{Algorithm: aqm.CakeQueue}, aqm.Params{Algorithm: "red-le"}
	for _, c := range []struct {
		name    string
		given   aqm.Params // to the circuit's port
		sqm     aqm.Algorithm
		port    aqm.Params // that the circuit is compared with
		streams []stream
		right   func(got []outcome) bool
	}{
		{
			"bulk yields", cake, "", cake, []stream{{1, 0, 1, 1500, 1.05}, {1, cs1, 1, 1500, 0.2}},
			func(got []outcome) bool { return math.Abs(got[1].share-1.0/16) < 0.005 && got[1].sojourn > 30*ms },
		},
		{
			"voice goes first", cake, "", cake, []stream{{1, 0, 16, 1500, 1.05}, {1, ef, 1, 1000, 0.2}},
			func(got []outcome) bool { return got[1].share > 0.195 && got[1].sojourn < 2*ms },
		},
		{
			"servers with 16 flows and 1 share equally", cake, "", cake, []stream{{1, 0, 16, 1500, 0.7}, {2, 0, 1, 1500, 0.6}},
			func(got []outcome) bool { return math.Abs(got[0].share-got[1].share) < 0.02 },
		},
		{
			"flows = 1 isolates nothing", aqm.Params{Algorithm: aqm.FQCoDelQueue, Flows: 1}, "", aqm.Params{Algorithm: aqm.FQCoDelQueue, Flows: 1},
			[]stream{{1, 0, 1, 1500, 1.05}, {2, 0, 1, 100, 0.02}},
			func(got []outcome) bool { return got[1].sojourn > got[0].sojourn*3/4 },
		},
		{
			"a curve under a cake port counts bytes", cake, "red-le", red, []stream{{1, 0, 1, 1500, 1.05}, {2, 0, 1, 100, 0.1}},
			func(got []outcome) bool { return got[0].share < 0.91 && got[1].share > 0.097 },
		},
		{
			"cake under a curve's port has its tins", red, aqm.CakeQueue, cake, []stream{{1, 0, 1, 1500, 1.05}, {1, cs1, 1, 1500, 0.2}},
			func(got []outcome) bool { return math.Abs(got[1].share-1.0/16) < 0.005 },
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			if got := compare(t, homeRig(t, c.given, c.sqm), c.port, c.streams, captureOf(c.streams, 16*time.Second)); !c.right(got) {
				t.Errorf("the streams got %q", got)
			}
		})
	}
}

// What a key would default to on the port is a value like any other.
func TestALimitThatEqualsThePortsDefaultCountsInCircuits(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []aqm.Algorithm{aqm.DropTail, aqm.FQCoDelQueue, aqm.CakeQueue} {
		usual := resolve(t, spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Rate: aqm.Gbit}}).Limit
		for limit := usual - 1; limit <= usual+1; limit++ {
			r := homeRig(t, aqm.Params{Algorithm: algorithm, Limit: limit}, "")
			if r.Enqueue(0, r.batch(limit+100, udp(1, 1, 1, 0, 0), 1514)); r.Queue() != limit {
				t.Errorf("%s: with a limit of %d, a circuit holds %d packets", algorithm, limit, r.Queue())
			}
		}
	}
}
