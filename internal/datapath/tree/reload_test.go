package tree

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

func (r *rig) wantRates(circuits []int, want ...float64) {
	r.t.Helper()
	if got := r.rates(circuits...); !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a/b-1) < 0.02 }) {
		r.t.Fatalf("circuits %v get %.2f Mbit/s, want %v", circuits, got, want)
	}
}

// A ring of two sites fails over and back, with full queues. The second time the link flaps too.
func TestANodeSwapsWithItsParent(t *testing.T) {
	t.Parallel()
	port := aqm.Params{Algorithm: aqm.FQCoDelQueue, Rate: aqm.Gbit, Limit: 100}
	ring := func(near, far string, first int32) *subscriber.Tree {
		return &subscriber.Tree{
			Nodes:    []subscriber.Node{site(near, subscriber.Root, 30*aqm.Mbit), site(far, 0, 5*aqm.Mbit)},
			Circuits: []subscriber.Circuit{planned(1, first, aqm.Mbit, 50*aqm.Mbit), planned(2, 1-first, aqm.Mbit, 50*aqm.Mbit)},
		}
	}
	r := newRig(t, port, ring("a", "b", 0))
	both := []int{1, 2}
	const near, far = 1 + 28*50.0/55, 1 + 28*5.0/55 // the minimums, and the rest by size
	for _, between := range []func(){func() {}, r.flap} {
		r.wantRates(both, near, far)
		r.reload(port, ring("b", "a", 1), between)
		r.wantRates(both, far, near)
		r.reload(port, ring("a", "b", 0), between)
	}
	r.drain()
}

// A node and its sleeping circuit go, their slots are used again, and the link flaps.
func TestACircuitThatIsAddedAfterAFlapSends(t *testing.T) {
	t.Parallel()
	port := aqm.Params{Algorithm: aqm.DropTail, Rate: aqm.Gbit}
	circuits := []subscriber.Circuit{planned(2, subscriber.Root, 0, 10*aqm.Kbit)}
	r := newRig(t, port, &subscriber.Tree{Nodes: []subscriber.Node{site("a", subscriber.Root, aqm.Gbit)}, Circuits: append(circuits, planned(1, 0, 0, 20*aqm.Kbit))})
	for range 3 {
		r.offer(r.packet(1, 0, 1514), r.packet(2, 0, 1514))
	}
	r.run(ms)
	for n := 3; n <= 5; n++ {
		r.reload(port, &subscriber.Tree{Circuits: circuits}, func() {})
		if n == 4 {
			r.flap()
		}
		circuits = append(slices.Clone(circuits), planned(n, subscriber.Root, 0, 5*aqm.Mbit))
	}
	r.wantRates([]int{3, 4}, 5, 5)
	r.drain()
}

// A round's grants are sized for the weights at its start, and must not fall to heavier newcomers.
func TestCircuitsThatGoLeaveNoTurnsToOthers(t *testing.T) {
	t.Parallel()
	port, nodes := aqm.Params{Algorithm: aqm.DropTail, Rate: aqm.Gbit}, []subscriber.Node{site("a", subscriber.Root, 4*aqm.Mbit)}
	slow := &subscriber.Tree{Nodes: nodes}
	for n := range 100 {
		slow.Circuits = append(slow.Circuits, planned(10+n, 0, 0, 100*aqm.Kbit))
	}
	r := newRig(t, port, slow)
	for n := range 200 {
		r.offer(r.packet(10+n%100, 0, 1500))
	}
	r.run(10 * ms)
	r.reload(port, &subscriber.Tree{Nodes: nodes, Circuits: []subscriber.Circuit{planned(1, 0, 0, 300*aqm.Mbit), planned(2, 0, 0, 100*aqm.Mbit)}}, func() {})
	r.wantRates([]int{1, 2}, 3, 1)
}

// reshaper draws networks, and traffic for them.
type reshaper struct {
	*rig
	*rand.Rand
	files *subscriber.Tree
}

func oneOf[T any](random *rand.Rand, values ...T) T { return values[random.IntN(len(values))] }

func (s *reshaper) port() aqm.Params {
	return aqm.Params{
		Algorithm: oneOf(s.Rand, aqm.DropTail, "red-le", aqm.PIEQueue, aqm.FQCoDelQueue, aqm.CakeQueue), Rate: oneOf(s.Rand, 20*aqm.Mbit, 50*aqm.Mbit, 10*aqm.Gbit),
		Isolate: oneOf(s.Rand, "", aqm.IsolateNone, aqm.IsolateFlows, aqm.IsolateHosts), Limit: oneOf(s.Rand, 0, 30), Flows: oneOf(s.Rand, 0, 5),
	}
}

// redraw returns another network with many of the same names.
func (s *reshaper) redraw() *subscriber.Tree {
	files := new(subscriber.Tree)
	for i, name := range s.Perm(20)[:s.IntN(20)] {
		files.Nodes = append(files.Nodes, site(strconv.Itoa(name), s.Int32N(int32(i)+1)-1, oneOf(s.Rand, 0, 10*aqm.Kbit, aqm.Mbit, 30*aqm.Mbit)))
	}
	circuits, shift := oneOf(s.Rand, 2, 30, 30, 700), s.IntN(4)/3 // with a shift, each address changes hands
	for _, i := range s.Perm(circuits + circuits/2)[:circuits] {
		most := oneOf(s.Rand, 10*aqm.Kbit, aqm.Mbit, 400*aqm.Gbit)
		c := planned(i+shift, s.Int32N(int32(len(files.Nodes))+1)-1, oneOf(s.Rand, 0, most/2, most), most)
		c.ID, c.Plan[subscriber.Down].AQM = strconv.Itoa(i), oneOf(s.Rand, "", "", "", aqm.CakeQueue, aqm.DropTail)
		files.Circuits = append(files.Circuits, c)
	}
	return files
}

// edit returns the network with a node and its parent swapped, and perhaps some circuits fewer.
func (s *reshaper) edit() *subscriber.Tree {
	files := &subscriber.Tree{Nodes: slices.Clone(s.files.Nodes), Circuits: slices.Clone(s.files.Circuits)}
	if gone := s.Int32N(40) - 1; len(files.Nodes) > 0 {
		if child := &files.Nodes[s.IntN(len(files.Nodes))]; child.Parent != subscriber.Root {
			child.Name, files.Nodes[child.Parent].Name = files.Nodes[child.Parent].Name, child.Name
		}
		files.Circuits = slices.DeleteFunc(files.Circuits, func(c subscriber.Circuit) bool { return c.Parent == gone })
	}
	return files
}

// load offers bursts, most of them to a few circuits. Now and then the link flaps, or the worker stalls.
func (s *reshaper) load() {
	for range 6 {
		batch := make([]frame.Frame, 1+s.IntN(60))
		for i := range batch {
			batch[i] = s.packet(s.IntN(1+s.IntN(1+s.IntN(2*len(s.files.Circuits)+4))), s.IntN(1+s.IntN(50)), 60+s.IntN(1455))
		}
		s.offer(batch...)
		s.run(time.Duration(s.Int64N(int64(oneOf(s.Rand, ms/10, ms, 20*ms)))))
	}
	switch s.check(); s.IntN(40) {
	case 0:
		s.flap()
	case 1:
		s.now += time.Duration(s.IntN(5000)) * ms
	}
}

func TestRandomReshapesFlapsAndDeletionsUnderLoad(t *testing.T) {
	for seed := range uint64(12) {
		t.Run(strconv.FormatUint(seed, 10), func(t *testing.T) {
			t.Parallel()
			s := &reshaper{Rand: rand.New(rand.NewPCG(9, seed))}
			port, carried := s.port(), 0
			s.files = s.redraw()
			s.rig = newRig(t, port, s.files)
			for range 50 {
				if s.IntN(3) == 0 {
					port = s.port()
				}
				s.files, carried = oneOf(s.Rand, s.redraw, s.edit)(), carried+s.Len()
				s.reload(port, s.files, s.load)
				for range s.IntN(4) {
					s.load()
				}
			}
			if carried < 5000 {
				t.Errorf("only %d packets waited through reloads", carried)
			}
			// Whatever went before, the tree now works as a new one would.
			s.drain()
			port.Algorithm, port.Rate = aqm.DropTail, aqm.Gbit
			s.reload(port, &subscriber.Tree{
				Nodes:    []subscriber.Node{site("1", subscriber.Root, 20*aqm.Mbit), site("0", 0, 4*aqm.Mbit)},
				Circuits: []subscriber.Circuit{planned(0, 0, 0, 8*aqm.Mbit), planned(1, 1, 0, 30*aqm.Mbit), planned(2, 1, 0, 10*aqm.Mbit)},
			}, func() {})
			s.wantRates([]int{0, 1, 2}, 8, 3, 1)
		})
	}
}

func TestAChangeCompilesOnlyTheProfilesThatAreNew(t *testing.T) {
	t.Parallel()
	port := aqm.Params{Algorithm: "esared", Rate: aqm.Gbit}
	plans := func(rates ...aqm.Rate) *subscriber.Tree {
		files := new(subscriber.Tree)
		for i, rate := range rates {
			files.Circuits = append(files.Circuits, planned(i, subscriber.Root, 0, rate*aqm.Mbit))
		}
		return files
	}
	r := newRig(t, port, plans(10, 10, 20, 50))
	compiles := func(what string, files *subscriber.Tree, want int) {
		before, got := r.plan.profiles.all, 0
		r.reload(port, files, func() {})
		for _, p := range r.plan.profiles.all {
			if p != nil && !slices.Contains(before, p) {
				got++
			}
		}
		if got != want {
			t.Errorf("%s compiled %d profiles, want %d", what, got, want)
		}
	}
	compiles("no change", nil, 0)
	compiles("a circuit on a plan that another has", plans(10, 10, 20, 50, 20), 0)
	compiles("a new plan", plans(10, 30, 20, 50, 20), 1)
	port.Rate, port.Seed = 2*aqm.Gbit, 7
	compiles("another rate for the port", nil, 1) // the default class's
	port.MaxP = 0.2
	compiles("another curve", nil, 6) // four plans, and the default and control classes
}
