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
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// treeRig is a rig with subscribers. Circuit n has host n of both test networks.
type treeRig struct {
	*rig
	who Subscribers
}

func newTreeRig(t testing.TB, s spec.Bottleneck, d subscriber.Direction, files *subscriber.Tree) *treeRig {
	r := &treeRig{&rig{t: t}, Subscribers{Direction: d, Given: s.Params}}
	r.layOut(files)
	r.rig = newRigFor(t, s, r.who)
	return r
}

func (r *treeRig) layOut(files *subscriber.Tree) {
	if files == nil {
		r.who.Layout = nil
		return
	}
	var err error
	if r.who.Layout, err = tree.NewLayout(files, r.who.Layout); err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(r.who.Layout.Free)
}

func (r *treeRig) asOwner(f func(time.Duration)) { f(r.now) }
func (r *treeRig) read() *tree.Reading           { return r.Tree().Read(r.asOwner) }

// reload makes a change, and runs each of its steps through asOwner.
func (r *treeRig) reload(s spec.Bottleneck, files *subscriber.Tree, asOwner tree.AsOwner) {
	if old := r.who.Layout; old != nil {
		defer old.Free()
	}
	r.layOut(files)
	r.who.Given = s.Params
	c, err := r.Prepare(resolve(r.t, s), r.who, r.Holding())
	if err != nil {
		r.t.Fatal(err)
	}
	r.Apply(r.now, c)
	r.Finish(c, asOwner)
}

func circuit(n int, parent int32, least, most aqm.Rate) subscriber.Circuit {
	plan := subscriber.Plan{Min: least, Max: most}
	return subscriber.Circuit{
		ID: fmt.Sprint(n), Parent: parent, Plan: [2]subscriber.Plan{plan, plan},
		Addresses: []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("198.18.1.%d/32", n)), netip.MustParsePrefix(fmt.Sprintf("198.18.2.%d/32", n))},
	}
}

func node(name string, parent int32, most aqm.Rate) subscriber.Node {
	return subscriber.Node{Name: name, Parent: parent, Max: [2]aqm.Rate{most, most}}
}

// fluid is a class in the reference computation of shares, which knows nothing of packets.
type fluid struct {
	min, max, demand float64
	children         []*fluid
	sure, wanted     float64 // what its minimums give it, and what it would take
	share            float64
}

// fluidOf returns the tree and its circuits. A node that is not shaped is its parent.
func fluidOf(files *subscriber.Tree, port aqm.Rate, demands []float64) (root *fluid, circuits []*fluid) {
	nodes := map[int32]*fluid{subscriber.Root: {max: float64(port)}}
	for i, n := range files.Nodes {
		nodes[int32(i)] = nodes[n.Parent]
		if n.Max[0] > 0 {
			nodes[int32(i)] = &fluid{max: float64(n.Max[0])}
			nodes[n.Parent].children = append(nodes[n.Parent].children, nodes[int32(i)])
		}
	}
	for i, c := range files.Circuits {
		circuits = append(circuits, &fluid{min: float64(c.Plan[0].Min), max: float64(c.Plan[0].Max), demand: demands[i]})
		nodes[c.Parent].children = append(nodes[c.Parent].children, circuits[i])
	}
	return nodes[subscriber.Root], circuits
}

// gather works out what each class is sure of, and would take.
func (f *fluid) gather() {
	f.sure, f.wanted = min(f.min, f.demand, f.max), f.demand
	for _, c := range f.children {
		c.gather()
		f.sure, f.wanted = f.sure+c.sure, f.wanted+c.wanted
	}
	f.wanted = min(f.wanted, f.max)
}

// oversold reports whether the minimums of the circuits that send are more than some node has.
func (f *fluid) oversold() bool {
	return f.sure > 0.98*f.max && len(f.children) > 0 || slices.ContainsFunc(f.children, (*fluid).oversold)
}

// give finds by bisection the extra that each child may have for its weight.
func (f *fluid) give(share float64, equally bool) {
	f.share = share
	part := func(c *fluid, extra float64) float64 {
		if !equally {
			extra *= c.max / 1e3
		}
		return min(c.sure+extra, c.wanted)
	}
	low, high := 0.0, share
	for range 80 {
		extra, sum := (low+high)/2, 0.0
		for _, c := range f.children {
			sum += part(c, extra)
		}
		if sum > share {
			high = extra
		} else {
			low = extra
		}
	}
	for _, c := range f.children {
		c.give(part(c, low), equally)
	}
}

// checkShares offers each circuit its demand, and compares what leaves with the reference.
func checkShares(t *testing.T, s spec.Bottleneck, who Subscribers, files *subscriber.Tree, demands []float64, lengths []int, over time.Duration) {
	root, want := fluidOf(files, s.Rate, demands)
	if root.gather(); root.oversold() {
		t.Fatal("the reference does not cover minimums that cannot be met")
	}
	root.give(root.wanted, who.Share == spec.ShareEqual)

	r := newTreeRig(t, s, who.Direction, files)
	r.who.Share = who.Share
	r.reload(s, files, r.asOwner)
	var sources []source
	for i, demand := range demands {
		if demand > 0 {
			every := time.Duration(8e9 * float64(lengths[i]) / demand)
			sources = append(sources, source{udp(uint8(i), uint8(i), 1, 0, 0), lengths[i], every, every * time.Duration(i) / time.Duration(len(demands))})
		}
	}
	r.offer(over/4, sources)
	got := make([]float64, len(demands))
	r.sent = func(f frame.Frame) { got[r.frames.Head(f)[33]] += 8 * float64(f.Len()) / over.Seconds() }
	r.offer(over, sources)
	r.state()
	for i, w := range want {
		// A share is measured to the nearest packets.
		if slack := max(0.02*w.share, 2*8*float64(lengths[i])/over.Seconds()); math.Abs(got[i]-w.share) > slack {
			t.Errorf("circuit %d (%+v, offered %.4g in packets of %d) got %.4g bit/s, want %.4g", i, files.Circuits[i].Plan[0], demands[i], lengths[i], got[i], w.share)
		}
	}
}

func port(algorithm aqm.Algorithm, rate aqm.Rate) spec.Bottleneck {
	return spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Rate: rate, Limit: 200}}
}

func TestPlansFrom64KbitTo10GbitHoldSideBySide(t *testing.T) {
	t.Parallel()
	files := &subscriber.Tree{Nodes: []subscriber.Node{node("a", subscriber.Root, 20*aqm.Gbit)}}
	var demands []float64
	for i, rate := range []aqm.Rate{64 * aqm.Kbit, aqm.Mbit, 100 * aqm.Mbit, aqm.Gbit, 10 * aqm.Gbit} {
		files.Circuits, demands = append(files.Circuits, circuit(i, 0, rate/2, rate)), append(demands, 1.2*float64(rate))
	}
	checkShares(t, port(aqm.DropTail, 25*aqm.Gbit), Subscribers{}, files, demands, []int{64, 64, 1514, 1514, 9000}, time.Second)
}

// randomTree has up to five levels, with rates around that of the port.
func randomTree(random *rand.Rand, rate aqm.Rate, circuits int) *subscriber.Tree {
	part := func(least, most float64) aqm.Rate {
		return aqm.Rate(float64(rate) * (least + (most-least)*random.Float64()))
	}
	files := new(subscriber.Tree)
	for i := range random.Int32N(6) {
		files.Nodes = append(files.Nodes, node(fmt.Sprint("node ", i), random.Int32N(i+1)-1, part(0.2, 0.9)*aqm.Rate(min(random.IntN(5), 1))))
	}
	for i := range circuits {
		most := part(0.02, 0.5)
		least := []aqm.Rate{0, most / 10, most / 2, most}[random.IntN(4)]
		files.Circuits = append(files.Circuits, circuit(i, random.Int32N(int32(len(files.Nodes))+1)-1, least, most))
	}
	return files
}

// Above 12 Gbit/s a turn is several packets.
func TestLongTurnsOnAFastPortGiveTheReferenceShares(t *testing.T) {
	t.Parallel()
	files := &subscriber.Tree{
		Nodes: []subscriber.Node{node("a", subscriber.Root, 50*aqm.Gbit), node("b", 0, 10*aqm.Gbit)},
		Circuits: []subscriber.Circuit{
			circuit(0, subscriber.Root, 0, 40*aqm.Gbit), circuit(1, subscriber.Root, 10*aqm.Gbit, 60*aqm.Gbit), circuit(2, 0, 0, 40*aqm.Gbit),
			circuit(3, 0, 0, 3*aqm.Gbit), circuit(4, 1, aqm.Gbit, 10*aqm.Gbit), circuit(5, 1, 0, 10*aqm.Gbit),
		},
	}
	checkShares(t, port(aqm.DropTail, 100*aqm.Gbit), Subscribers{}, files, []float64{50e9, 50e9, 30e9, 4e9, 8e9, 8e9}, []int{1514, 9000, 1514, 600, 1514, 1000}, 20*ms)
}

func TestRandomTreesGetTheReferenceShares(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(3, seed))
			rate := []aqm.Rate{aqm.Mbit, 100 * aqm.Mbit, 10 * aqm.Gbit}[seed%3]
			files := randomTree(random, rate, 2+random.IntN(12))
			var demands []float64
			var lengths []int
			for _, c := range files.Circuits {
				demands = append(demands, float64(c.Plan[0].Max)*[]float64{0, 0.3, 1.2, 1.5}[random.IntN(4)])
				lengths = append(lengths, []int{300, 1000, 1514}[random.IntN(3)])
			}
			for {
				root, _ := fluidOf(files, rate, demands)
				if root.gather(); !root.oversold() {
					break
				}
				for i := range files.Circuits {
					files.Circuits[i].Plan[0].Min /= 2
					files.Circuits[i].Plan[1].Min /= 2
				}
			}
			who := Subscribers{Direction: subscriber.Direction(seed / 2 % 2), Share: []spec.Share{spec.ShareByPlan, spec.ShareEqual}[seed/4%2]}
			s := port([]aqm.Algorithm{aqm.DropTail, aqm.FQCoDelQueue}[seed%2], rate)
			checkShares(t, s, who, files, demands, lengths, time.Duration(2.5e17/float64(rate)))
		})
	}
}
