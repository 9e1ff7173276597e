package bottleneck

import (
	"encoding/binary"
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

// crowd adds n circuits with one plan, whose addresses are in 198.19.0.0/16.
func crowd(files *subscriber.Tree, n int, parent int32, least, most aqm.Rate) *subscriber.Tree {
	for i := range n {
		c := circuit(0, parent, least, most)
		c.ID, c.Addresses = fmt.Sprint("crowd ", i), []netip.Prefix{netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 19, byte(i >> 8), byte(i)}), 32)}
		files.Circuits = append(files.Circuits, c)
	}
	return files
}

// toCrowd returns a packet to a port of one of a crowd's circuits.
func (r *rig) toCrowd(circuit, port int) frame.Frame {
	headers := udp(1, 0, uint16(port), 0, 0)
	headers[31] = 19
	binary.BigEndian.PutUint16(headers[32:], uint16(circuit))
	return r.frame(headers, 1514)
}

// steady offers Mbit/s to a host.
func steady(to uint8, mbits float64) source {
	return source{udp(1, to, uint16(to), 0, 0), 1500, time.Duration(8e3 * 1500 / mbits), 0}
}

// wantMbits checks what the first hosts get from some sources, once that has settled.
func (r *rig) wantMbits(sources []source, want ...float64) {
	r.t.Helper()
	r.offer(time.Second, sources)
	got := make([]float64, len(want))
	r.sent = func(f frame.Frame) { got[r.portOf(f)] += 8e-6 * float64(f.Len()) }
	r.offer(time.Second, sources)
	if r.sent = nil; !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) <= 0.01*b }) {
		r.t.Errorf("the hosts get %.2f Mbit/s, want %v", got, want)
	}
}

func mast(rate aqm.Rate, circuits ...subscriber.Circuit) *subscriber.Tree {
	return &subscriber.Tree{Nodes: []subscriber.Node{node("mast", subscriber.Root, rate)}, Circuits: circuits}
}

func TestOnlyTheMinimumsOfCircuitsThatSendCount(t *testing.T) {
	t.Parallel()
	files := crowd(mast(50*aqm.Mbit, circuit(0, 0, 30*aqm.Mbit, 30*aqm.Mbit), circuit(1, 0, 0, aqm.Gbit), circuit(2, 0, 45*aqm.Mbit, 50*aqm.Mbit)), 500, 0, 5*aqm.Mbit, 20*aqm.Mbit)
	r := newTreeRig(t, port(aqm.DropTail, aqm.Gbit), subscriber.Down, files)
	for i := range 500 { // the crowd has sent, and is idle again
		r.Enqueue(0, []frame.Frame{r.toCrowd(i, 1)})
	}
	r.wantMbits([]source{steady(0, 60), steady(1, 60)}, 30, 20)
	r.wantMbits([]source{steady(0, 60), steady(1, 60), steady(2, 60)}, 20, 0, 30) // oversold, so in proportion
}

func TestAFullMastIsSplitByPlanOrEqually(t *testing.T) {
	t.Parallel()
	s, files := port(aqm.DropTail, aqm.Gbit), mast(48*aqm.Mbit, circuit(0, 0, 0, 90*aqm.Mbit), circuit(1, 0, 0, 30*aqm.Mbit))
	r, sources := newTreeRig(t, s, subscriber.Down, files), []source{steady(0, 60), steady(1, 60)}
	r.wantMbits(sources, 36, 12)
	r.who.Share = spec.ShareEqual
	r.reload(s, files, r.asOwner)
	r.wantMbits(sources, 24, 24)
}

// Host 0 gets a small part of its ceiling, and offers a tenth more than that. It should wait as
// long as on a port of the rate that it gets.
func TestThresholdsFollowTheRateThatAQueueGets(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		port  aqm.Rate
		files *subscriber.Tree
		gets  float64
	}{
		"a squeezed plan":    {aqm.Gbit, mast(200*aqm.Mbit, circuit(0, 0, 0, 100*aqm.Mbit), circuit(1, 0, 0, 900*aqm.Mbit)), 20},
		"unlisted addresses": {200 * aqm.Mbit, &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, 190*aqm.Mbit, 190*aqm.Mbit)}}, 10},
	} {
		for _, algorithm := range []aqm.Algorithm{"", "red-le", "esared"} {
			sojourn := func(r *rig, sources ...source) time.Duration {
				r.offer(3*time.Second, sources)
				var sum, packets time.Duration
				r.sent = func(f frame.Frame) {
					if r.portOf(f) == 0 {
						sum, packets = sum+r.sojournOf(f), packets+1
					}
				}
				r.offer(2*time.Second, sources)
				if got := float64(packets) * 1500 * 8e-6 / 2; math.Abs(got/c.gets-1) > 0.03 {
					t.Errorf("%s under %q: %.1f Mbit/s, want %v", name, algorithm, got, c.gets)
				}
				return sum / packets
			}
			s := spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Rate: aqm.Rate(c.gets) * aqm.Mbit}}
			want := sojourn(newRig(t, s), steady(0, 1.1*c.gets))
			s.Rate = c.port
			got := sojourn(newTreeRig(t, s, subscriber.Down, c.files).rig, steady(0, 1.1*c.gets), steady(1, 200))
			if (got - want).Abs() > want/4 {
				t.Errorf("%s under %q: packets wait %v, and %v on a port of that rate", name, algorithm, got, want)
			}
		}
	}
}

// Circuit 0 sends its minimum in bursts of 44, which is one offloaded packet of 64 KB.
func TestACircuitWithinItsMinimumFindsRoomBesideThousandsThatAreFlooded(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []aqm.Algorithm{"", aqm.DropTail, aqm.CakeQueue} {
		for _, least := range []aqm.Rate{0, 5 * aqm.Mbit} { // the crowd's
			files := crowd(mast(50*aqm.Mbit, circuit(0, subscriber.Root, 100*aqm.Mbit, 200*aqm.Mbit)), 4000, 0, least, 20*aqm.Mbit)
			r := newTreeRig(t, spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Rate: aqm.Gbit}}, subscriber.Down, files)
			random := rand.New(rand.NewPCG(7, 7))
			for range 200 {
				for range 500 {
					r.Enqueue(r.now, []frame.Frame{r.toCrowd(random.IntN(4000), random.IntN(1000))})
				}
				r.Enqueue(r.now, r.batch(44, udp(1, 0, 1, 0, 0), 1514))
				r.runTo(r.now + 5400*time.Microsecond)
			}
			if got := r.read().Circuits[0]; got.Drops > 0 || got.Packets != 200*44 || r.state().Drops.Overflow == 0 {
				t.Errorf("%q, with minimums of %v in the crowd: the circuit has %+v, and the port dropped %+v", algorithm, least, got, r.state().Drops)
			}
		}
	}
}

// passTimes returns how long each pass of a load takes on the real clock. The load does the same
// each time that it runs, so the least of three runs is all but free of the machine's noise.
func passTimes(passes int, start func() (pass func())) []time.Duration {
	least := slices.Repeat([]time.Duration{Never}, passes)
	for range 3 {
		pass := start()
		for i := range least {
			began := time.Now()
			pass()
			least[i] = min(least[i], time.Since(began))
		}
	}
	return least
}

// 30,000 packets a second go to a thousand ports of each of 4,000 circuits, on a mast that carries a seventh of that.
func TestAScanOfManyCircuitsMakesNoPassLongAndCostsOthersNothing(t *testing.T) {
	var r *treeRig
	times := passTimes(20_000, func() func() {
		files := crowd(mast(50*aqm.Mbit, circuit(0, subscriber.Root, 0, 200*aqm.Mbit)), 4000, 0, 0, 20*aqm.Mbit)
		r = newTreeRig(t, spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.CakeQueue, Rate: aqm.Gbit}}, subscriber.Down, files)
		random := rand.New(rand.NewPCG(8, 8))
		return func() {
			batch := r.batch(3, udp(1, 0, 1, 0, 0), 1500) // 180 Mbit/s
			for range 6 {
				batch = append(batch, r.toCrowd(random.IntN(4000), random.IntN(1000)))
			}
			r.Enqueue(r.now, batch)
			r.runTo(r.now + 200*time.Microsecond)
		}
	})
	// A pass stands for 200 µs, so a worker has time to spare if they take half of that.
	slices.Sort(times)
	if most, other := times[len(times)*99/100], r.read().Circuits[0]; most > 100*time.Microsecond || slices.Max(times) > ms || other.Drops > 0 || r.Queue() < 20_000 {
		t.Errorf("with %d packets waiting, passes take %v, and at most %v; another circuit has %+v", r.Queue(), most, slices.Max(times), other)
	}
}

func TestAHostWithThousandsOfFlowsMakesNoPassLong(t *testing.T) {
	for _, rate := range []aqm.Rate{10 * aqm.Mbit, aqm.Gbit} {
		for _, inCircuit := range []bool{false, true} {
			times := passTimes(30_000, func() func() {
				s := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.CakeQueue, Rate: rate}}
				r := newRig(t, s)
				if s.Rate = 2 * aqm.Gbit; inCircuit {
					r = newTreeRig(t, s, subscriber.Down, crowd(new(subscriber.Tree), 1, subscriber.Root, 0, rate)).rig
				}
				random := rand.New(rand.NewPCG(9, 9))
				return func() { // at twice the rate
					r.Enqueue(r.now, []frame.Frame{r.toCrowd(0, random.IntN(8000)), r.toCrowd(0, random.IntN(8000))})
					r.runTo(r.now + time.Duration(8e9*1514/float64(rate)))
				}
			})
			if longest := slices.Max(times); longest > ms {
				t.Errorf("at %v (in a circuit: %v) a pass took %v", rate, inCircuit, longest)
			}
		}
	}
}
