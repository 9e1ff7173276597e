package bottleneck

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// policeman checks that no class of a tree exceeds its maximum. mixedTraffic's host n is
// the source of circuit n's packets.
type policeman struct {
	*treeRig
	files *subscriber.Tree
	paid  map[string]time.Duration // when a link of each class's rate would have sent all so far
}

func (p *policeman) charge(name string, most aqm.Rate, length int) {
	if most == 0 {
		return
	}
	timeOf := func(bytes int) time.Duration { return time.Duration(8e9 * float64(bytes) / float64(most)) }
	if ahead := p.paid[name] - p.now; ahead > max(10*ms, timeOf(2*1514), min(timeOf(32*1514), 250*ms))+ms {
		p.t.Fatalf("at %v, %s is %v ahead of its maximum of %v", p.now, name, ahead, most)
	}
	p.paid[name] = max(p.paid[name], p.now) + timeOf(length)
}

// find returns circuit n, or nil.
func find(files *subscriber.Tree, n int) *subscriber.Circuit {
	id := strconv.Itoa(n)
	if i := slices.IndexFunc(files.Circuits, func(c subscriber.Circuit) bool { return c.ID == id }); i >= 0 {
		return &files.Circuits[i]
	}
	return nil
}

func (p *policeman) see(f frame.Frame) {
	c := find(p.files, int(p.frames.Head(f)[29]))
	if c == nil {
		return
	}
	p.charge("circuit "+c.ID, c.Plan[subscriber.Up].Max, f.Len())
	for n := c.Parent; n != subscriber.Root; n = p.files.Nodes[n].Parent {
		p.charge(p.files.Nodes[n].Name, p.files.Nodes[n].Max[subscriber.Up], f.Len())
	}
}

func totalOf(r *tree.Reading) tree.Counts {
	total := r.Unmatched
	for i := range r.Circuits {
		total.Add(&r.Circuits[i])
	}
	return total
}

func TestEveryPairingInCircuitsAccountsKeepsOrderAndHoldsTheRates(t *testing.T) {
	t.Parallel()
	for i, s := range pairings(20 * aqm.Mbit) {
		t.Run(nameOf(s), func(t *testing.T) {
			random := rand.New(rand.NewPCG(4, uint64(i)))
			s := vary(s, random)
			s.DeviceQueue = 0 // which would let out together what the tree had spaced
			files := randomTree(random, s.Rate, 6)
			r := newTreeRig(t, s, subscriber.Up, files)
			traffic, police := newMixedTraffic(r.rig, random), &policeman{r, files, map[string]time.Duration{}}
			inOrder := r.sent
			r.sent = func(f frame.Frame) { inOrder(f); police.see(f) }
			for step := range 300 {
				traffic.burst([]time.Duration{300, 500, 3000}[step/50%3] * time.Microsecond)
			}
			port, circuits := r.state(), totalOf(r.read())
			if circuits.Packets != port.Sent || circuits.Bytes != port.SentBytes || circuits.Drops != port.Drops.Total() || circuits.Marked != port.Marked || int(circuits.Queued) != port.Queue {
				t.Errorf("the classes count %+v; the port sent %d, dropped %+v, marked %d and holds %d", circuits, port.Sent, port.Drops, port.Marked, port.Queue)
			}
			if circuits.Drops+circuits.Marked == 0 {
				t.Error("nothing was dropped or marked")
			}
			r.runTo(r.now + time.Hour)
			if r.state(); r.Waiting() > 0 || r.Next() != Never {
				t.Errorf("%d packets are stuck", r.Waiting())
			}
		})
	}
}

// Each reload draws another tree, in which circuits come, go, move and change their plans
// and queues. Now and then the port changes too, or loses its subscribers or its link.
func TestReloadsLoseNothingKeepOrderAndHoldTheRates(t *testing.T) {
	t.Parallel()
	var kinds []spec.Bottleneck
	for _, s := range pairings(20 * aqm.Mbit) {
		if info, _ := aqm.Lookup(string(s.Algorithm)); !info.HasCurve() || s.Algorithm == "red-le" {
			kinds = append(kinds, s)
		}
	}
	for seed := range uint64(4) {
		random, s := rand.New(rand.NewPCG(5, seed)), kinds[0]
		r := newTreeRig(t, s, subscriber.Up, randomTree(random, s.Rate, 7))
		traffic := newMixedTraffic(r.rig, random)
		// When a circuit comes or goes, its new packets may overtake those in the class that
		// had its address. Those up to these numbers are let off.
		var moved [len(traffic.offered)]uint32
		strictly, kept := r.sent, 0
		inOrder := func(f frame.Frame) {
			if r.numberOf(f) > moved[r.portOf(f)] {
				strictly(f)
			}
		}
		for range 80 {
			files := randomTree(random, s.Rate, 7)
			random.Shuffle(len(files.Circuits), func(i, j int) { files.Circuits[i], files.Circuits[j] = files.Circuits[j], files.Circuits[i] })
			for i := range files.Circuits {
				files.Circuits[i].Plan[subscriber.Up].AQM = []aqm.Algorithm{"", "", aqm.CakeQueue, aqm.DropTail}[random.IntN(4)]
			}
			if random.IntN(3) == 0 {
				s = vary(kinds[random.IntN(len(kinds))], random)
			}
			files.Circuits = files.Circuits[random.IntN(3):]
			before := r.who.Layout.Tree
			if random.IntN(20) == 0 {
				r.Discard()
			}
			if random.IntN(20) == 0 {
				r.reload(s, nil, r.asOwner)
			}
			letOff := func(upTo func(flow int) uint32) {
				for flow := range moved {
					if (find(before, flow%7) == nil) != (find(files, flow%7) == nil) {
						moved[flow] = upTo(flow)
					}
				}
			}
			r.sent, kept = inOrder, kept+r.Waiting()
			letOff(func(int) uint32 { return math.MaxUint32 })
			r.reloadUnderLoad(s, files, traffic)
			letOff(func(flow int) uint32 { return traffic.offered[flow] })
			if police := (&policeman{r, files, map[string]time.Duration{}}); s.DeviceQueue == 0 && r.Holding().Device == 0 {
				r.sent = func(f frame.Frame) {
					if r.numberOf(f) > moved[r.portOf(f)] {
						strictly(f)
						police.see(f)
					}
				}
			}
			for range 8 {
				traffic.burst(400 * time.Microsecond)
			}
		}
		r.runTo(r.now + time.Hour)
		if r.state(); r.Waiting() > 0 || kept < 5000 {
			t.Errorf("%d packets are stuck, and %d went through reloads", r.Waiting(), kept)
		}
	}
}

// reloadUnderLoad has traffic between the steps, and checks that none of them drops a packet.
func (r *treeRig) reloadUnderLoad(s spec.Bottleneck, files *subscriber.Tree, traffic *mixedTraffic) {
	r.reload(s, files, func(step func(time.Duration)) {
		before := r.state()
		step(r.now)
		if after := r.state(); after.Drops != before.Drops || after.Queue != before.Queue {
			r.t.Fatalf("a step took the queue from %d to %d packets", before.Queue, after.Queue)
		}
		traffic.burst(500 * time.Microsecond)
	})
}

func TestReloadKeepsCountsByIDAndName(t *testing.T) {
	s := port(aqm.DropTail, aqm.Gbit)
	nodes := []subscriber.Node{node("a", subscriber.Root, aqm.Gbit), node("b", 0, aqm.Gbit)}
	r := newTreeRig(t, s, subscriber.Down, &subscriber.Tree{Nodes: nodes, Circuits: []subscriber.Circuit{circuit(1, 0, 0, aqm.Gbit), circuit(2, 1, 0, aqm.Gbit), circuit(3, 1, 0, aqm.Gbit)}})
	send := func(want string) {
		t.Helper()
		for host := range uint8(5) {
			r.Enqueue(r.now, r.batch(int(host), udp(9, host, 1, 0, 0), 100))
		}
		r.runTo(r.now + ms)
		got, text := r.read(), ""
		for _, c := range slices.Concat(got.Nodes, got.Circuits, []tree.Counts{got.Unmatched}) {
			text += fmt.Sprint(c.Packets, " ")
		}
		if text != want {
			t.Errorf("the nodes, the circuits and the default class sent %s, want %s", text, want)
		}
	}
	send("6 5 1 2 3 4 ")
	nodes = []subscriber.Node{node("b", subscriber.Root, aqm.Gbit), node("a", 0, aqm.Gbit)}
	r.reload(s, &subscriber.Tree{Nodes: nodes, Circuits: []subscriber.Circuit{circuit(2, 1, 0, aqm.Gbit), circuit(1, 0, 0, aqm.Gbit)}}, r.asOwner)
	send("8 8 4 2 11 ")
	r.reload(s, &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(4, subscriber.Root, 0, aqm.Gbit)}}, r.asOwner) // in circuit 3's slot
	send("4 17 ")
}

// manyCircuits has one plan, spread over some nodes that do not bind.
func manyCircuits(circuits, nodes int, most aqm.Rate) *subscriber.Tree {
	files := &subscriber.Tree{Circuits: make([]subscriber.Circuit, circuits)}
	for i := range nodes {
		files.Nodes = append(files.Nodes, node(fmt.Sprint("site ", i), subscriber.Root, 400*aqm.Gbit))
	}
	for i := range files.Circuits {
		address := netip.AddrFrom4([4]byte{100, 64, byte(i >> 8), byte(i)})
		files.Circuits[i] = subscriber.Circuit{
			ID: fmt.Sprint(i), Name: fmt.Sprint("Subscriber ", i), Parent: int32(i % nodes),
			Addresses: []netip.Prefix{netip.PrefixFrom(address, 32)}, Plan: [2]subscriber.Plan{{Max: most}, {Max: most}},
		}
	}
	return files
}

func TestAReloadOfThousandsTakesManyStepsAndEachAllocatesNothing(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // so that only this goroutine allocates
	s := port(aqm.CakeQueue, 10*aqm.Gbit)
	r := newTreeRig(t, s, subscriber.Down, manyCircuits(5000, 10, aqm.Mbit))
	for i := range 15000 {
		headers := udp(1, 1, 1, 0, 0)
		copy(headers[30:], []byte{100, 64, byte(i % 5000 >> 8), byte(i % 5000)})
		r.Enqueue(0, r.batch(1, headers, 1000))
	}
	s.Algorithm, s.Limit = "red", 0
	steps := 0
	r.reload(s, manyCircuits(4000, 7, 2*aqm.Mbit), func(step func(time.Duration)) {
		if steps++; allocations(func() { step(r.now) }) > 0 {
			t.Errorf("step %d allocated", steps)
		}
	})
	r.runTo(50 * ms)
	if got := r.read(); steps < 20 || r.state().Sent != 15000 || got.Unmatched.Packets != 3000 {
		t.Errorf("after %d steps, %d packets were sent, %d by the default class", steps, r.state().Sent, got.Unmatched.Packets)
	}
}

func TestFloodsLeaveRoomInTheBufferAndAddNoDelayToOthers(t *testing.T) {
	t.Parallel()
	for _, algorithm := range []aqm.Algorithm{aqm.DropTail, aqm.CakeQueue} {
		s := port(algorithm, 100*aqm.Mbit)
		s.Limit = 10_000
		files := &subscriber.Tree{Nodes: []subscriber.Node{node("a", subscriber.Root, 20*aqm.Mbit)}}
		for i := range 5 {
			files.Circuits = append(files.Circuits, circuit(i, 0, aqm.Mbit, 10*aqm.Mbit))
		}
		r := newTreeRig(t, s, subscriber.Down, files)
		for i := range 100_000 { // each packet is a flow
			r.Enqueue(r.now, r.batch(1, udp(uint8(i>>16), uint8(1+i%4), uint16(i), 0, 0), 1514))
			if i%1000 == 999 {
				r.Enqueue(r.now, r.batch(1, udp(1, 0, 1, 0, 0), 100))
				r.runTo(r.now + 2*ms)
			}
		}
		if quiet := r.read().Circuits[0]; quiet.Packets != 100 || quiet.RecentSojourn > 100*700*time.Microsecond || r.Queue() < 10_000 {
			t.Errorf("%s: beside floods that hold %d packets, a quiet circuit has %+v", algorithm, r.Queue(), quiet)
		}
	}
}

// Two flows fill each circuit, and a third sends one packet behind them.
func TestTheSQMColumnOverridesThePortsAlgorithm(t *testing.T) {
	files := new(subscriber.Tree)
	for i, algorithm := range []aqm.Algorithm{"", aqm.CakeQueue, aqm.FQCoDelQueue} {
		files.Circuits = append(files.Circuits, circuit(i, subscriber.Root, 0, 10*aqm.Mbit))
		files.Circuits[i].Plan[subscriber.Down].AQM = algorithm
	}
	for d, want := range map[subscriber.Direction][3]bool{subscriber.Down: {false, true, true}, subscriber.Up: {}} {
		r := newTreeRig(t, port(aqm.DropTail, aqm.Gbit), d, files)
		for host := range uint8(3) {
			r.Enqueue(0, slices.Concat(r.batch(50, udp(host, host, 1, 0, 0), 1514), r.batch(50, udp(host, host, 2, 0, 0), 1514), r.batch(1, udp(host, host, 3, 0, 0), 100)))
		}
		var overtook [3]bool
		r.sent = func(f frame.Frame) {
			if r.portOf(f) == 3 {
				overtook[r.frames.Head(f)[33]] = true
			}
		}
		r.runTo(10 * ms)
		if overtook != want {
			t.Errorf("in direction %d, the lone packet overtook the others in %v, want %v", d, overtook, want)
		}
	}
}

func TestCakeSharesACircuitAmongItsHosts(t *testing.T) {
	home := circuit(0, subscriber.Root, 0, 30*aqm.Mbit)
	home.Addresses = []netip.Prefix{netip.MustParsePrefix("198.18.2.0/24")}
	r := newTreeRig(t, spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.CakeQueue, Rate: aqm.Gbit}}, subscriber.Down, &subscriber.Tree{Circuits: []subscriber.Circuit{home}})
	for _, flows := range [][3]int{{6, 1, 2}, {1, 4, 3}} { // the circuit empties between them
		var sources []source
		for host, n := range flows {
			for flow := range n {
				sources = append(sources, source{udp(1, uint8(host), uint16(flow), 0, 0), 1000, time.Duration(n) * 350 * time.Microsecond, r.now})
			}
		}
		var sent [3]int
		r.sent = func(f frame.Frame) { sent[r.frames.Head(f)[33]]++ }
		r.offer(2*time.Second, sources)
		if 100*slices.Min(sent[:]) < 97*slices.Max(sent[:]) {
			t.Errorf("hosts with %v flows sent %v packets", flows, sent)
		}
		r.runTo(r.now + time.Minute)
	}
}

func TestControlTrafficGoesBeforeTheCircuits(t *testing.T) {
	r := newTreeRig(t, port(aqm.DropTail, 10*aqm.Mbit), subscriber.Down, &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, 10*aqm.Mbit, 10*aqm.Mbit)}})
	r.Enqueue(0, r.batch(50, udp(1, 1, 1, 0, 0), 1000))
	r.runTo(5 * ms)
	var order []uint16
	r.sent = func(f frame.Frame) { order = append(order, r.portOf(f)) }
	r.Enqueue(r.now, r.batch(1, udp(1, 9, 3, 0, 0), 100))
	r.EnqueueControl(r.now, r.batch(1, udp(1, 9, 2, 0, 0), 100))
	r.runTo(time.Second)
	if order[0] != 2 || slices.Index(order, 3) > 4 {
		t.Errorf("2 is control traffic and 3 matches no circuit, and they left as %v", order)
	}
}

func TestThePortSavesUpNoBurstWhileItsCircuitsSleep(t *testing.T) {
	s := port(aqm.DropTail, 10*aqm.Mbit)
	r := newTreeRig(t, s, subscriber.Down, &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, 0, 64*aqm.Kbit)}})
	r.Enqueue(0, r.batch(5, udp(1, 1, 1, 0, 0), 1514))
	r.runTo(100 * ms)
	r.Enqueue(r.now, r.batch(20, udp(1, 9, 1, 0, 0), 1000))
	r.runTo(r.now)
	if sent := r.state().Sent; sent != 2 {
		t.Errorf("%d packets have left, want one of each class", sent)
	}
}

func TestTheDefaultClassNamesItsBusiestAddresses(t *testing.T) {
	r := newTreeRig(t, port(aqm.DropTail, aqm.Gbit), subscriber.Up, &subscriber.Tree{Circuits: []subscriber.Circuit{circuit(1, subscriber.Root, 0, aqm.Gbit)}})
	sources := []source{{udp(1, 9, 1, 0, 0), 1000, ms / 2, 0}, {udp(2, 9, 1, 0, 0), 1000, ms, 0}, {udp(3, 9, 1, 0, 0), 500, ms, 0}}
	for i := range 1000 {
		headers := udp(byte(i), 9, 1, 0, 0)
		headers[28] = byte(10 + i>>8)
		sources = append(sources, source{headers, 100, time.Second, time.Duration(i) * ms})
	}
	r.offer(2*time.Second, sources)
	got := r.read()
	near := func(got, want float64) bool { return got > 0.98*want && got < 1.02*want }
	if top := got.Busiest; top[0].Address != netip.MustParseAddr("198.18.1.2") || !near(top[0].BitsPerSecond, 8e6) || !near(top[1].BitsPerSecond, 4e6) || !near(got.Circuits[0].BitsPerSecond, 16e6) {
		t.Errorf("the busiest are %v, beside a circuit at %g bit/s", top[:2], got.Circuits[0].BitsPerSecond)
	}
	r.runTo(r.now + 2*time.Second)
	if got := r.read(); len(got.Busiest) > 0 || got.Circuits[0].BitsPerSecond != 0 {
		t.Errorf("after a silence, %d addresses are busy, and the circuit is at %g bit/s", len(got.Busiest), got.Circuits[0].BitsPerSecond)
	}
}
