package portstatus

import (
	"cmp"
	"math"
	"net/netip"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/status"
)

// fewSegments keeps one loss on a quiet circuit from being a large share.
const fewSegments = 100

// view is the readings of one tree, from all ports. The counts of ports of one direction are added up.
type view struct {
	*subscriber.Tree
	readings []*tree.Reading
}

// OfCircuits answers a query from readings of one tree, of which there must be at least one.
func OfCircuits(q status.CircuitQuery, readings ...*tree.Reading) (status.Subscribers, error) {
	v := view{readings[0].Tree, readings}
	chosen, matches, err := v.choose(q)
	if err != nil {
		return status.Subscribers{}, err
	}
	s := status.Subscribers{
		Circuits: make([]status.Circuit, 0, len(chosen)), Total: len(v.Circuits), Matches: matches,
		Nodes: v.nodes(), Unmatched: v.unmatched(), Busiest: v.busiestUnmatched(),
	}
	for _, i := range chosen {
		s.Circuits = append(s.Circuits, v.circuit(i))
	}
	if q.ID != "" && len(chosen) > 0 {
		c := &v.Circuits[chosen[0]]
		details := &status.Details{Diagnosis: diagnose(s.Circuits[0].Class, v.above(c.Parent, s.Nodes), v.ports(), true)}
		for _, d := range c.Devices {
			details.Devices = append(details.Devices, status.Device(d))
		}
		details.Hosts, details.Flows = v.busiestOfCircuit()
		s.Circuits[0].Details = details
	}
	if i, found := v.node(q.Node); found {
		s.Nodes[i].Diagnosis = new(diagnose(s.Nodes[i].Class, v.above(i, s.Nodes), v.ports(), false))
	}
	if q.Short {
		s.Nodes = v.onlyAbove(chosen, s.Nodes)
	}
	return s, nil
}

func (v view) node(name string) (index int32, found bool) {
	index = int32(slices.IndexFunc(v.Nodes, func(n subscriber.Node) bool { return n.Name == name }))
	return index, index >= 0
}

func (v view) circuit(i int) status.Circuit {
	c := &v.Circuits[i]
	class := v.class(func(r *tree.Reading) *tree.Counts { return &r.Circuits[i] })
	class.Down.Min, class.Down.Max = c.Plan[subscriber.Down].Min, c.Plan[subscriber.Down].Max
	class.Up.Min, class.Up.Max = c.Plan[subscriber.Up].Min, c.Plan[subscriber.Up].Max
	return status.Circuit{ID: c.ID, Name: c.Name, Parent: v.NameOf(c.Parent), Addresses: append([]netip.Prefix{}, c.Addresses...), Class: class}
}

func (v view) nodes() []status.Node {
	if len(v.Nodes) == 0 {
		return nil
	}
	nodes := make([]status.Node, len(v.Nodes))
	for i, n := range v.Nodes {
		nodes[i] = status.Node{Name: n.Name, Parent: v.NameOf(n.Parent), Class: v.class(func(r *tree.Reading) *tree.Counts { return &r.Nodes[i] })}
		nodes[i].Down.Max, nodes[i].Up.Max = n.Max[subscriber.Down], n.Max[subscriber.Up]
	}
	addTo := func(parent int32, circuits int, down, up aqm.Rate) {
		if parent != subscriber.Root {
			n := &nodes[parent]
			n.Circuits += circuits
			n.Down.Min, n.Up.Min = min(n.Down.Min+down, cmp.Or(n.Down.Max, math.MaxInt64)), min(n.Up.Min+up, cmp.Or(n.Up.Max, math.MaxInt64))
		}
	}
	for i := range v.Circuits {
		c := &v.Circuits[i]
		addTo(c.Parent, 1, c.Plan[subscriber.Down].Min, c.Plan[subscriber.Up].Min)
	}
	for i, n := range slices.Backward(v.Nodes) {
		addTo(n.Parent, nodes[i].Circuits, nodes[i].Down.Min, nodes[i].Up.Min)
	}
	return nodes
}

// above returns a node and all above it, the nearest first.
func (v view) above(node int32, nodes []status.Node) (path []status.Node) {
	for ; node != subscriber.Root; node = v.Nodes[node].Parent {
		path = append(path, nodes[node])
	}
	return path
}

func (v view) onlyAbove(circuits []int, nodes []status.Node) (kept []status.Node) {
	wanted := make([]bool, len(nodes))
	for _, i := range circuits {
		for node := v.Circuits[i].Parent; node != subscriber.Root && !wanted[node]; node = v.Nodes[node].Parent {
			wanted[node] = true
		}
	}
	for i := range nodes {
		if wanted[i] {
			kept = append(kept, nodes[i])
		}
	}
	return kept
}

// ports returns the load and the rate of the fullest port of each direction.
func (v view) ports() (class status.Class) {
	for _, r := range v.readings {
		port := status.Share{Max: r.Rate, BitsPerSecond: r.Unmatched.BitsPerSecond}
		for i := range r.Circuits {
			port.BitsPerSecond += r.Circuits[i].BitsPerSecond
		}
		if fullest := shareOf(&class, r.Direction); use(port) >= use(*fullest) {
			*fullest = port
		}
	}
	return class
}

func shareOf(c *status.Class, d subscriber.Direction) *status.Share {
	if d == subscriber.Down {
		return &c.Down
	}
	return &c.Up
}

func (v view) unmatched() status.Class {
	class := v.class(func(r *tree.Reading) *tree.Counts { return &r.Unmatched })
	for _, r := range v.readings {
		shareOf(&class, r.Direction).Min = tree.UnmatchedMin(r.Rate)
	}
	return class
}

// class adds up the counts that on picks from each reading.
func (v view) class(on func(*tree.Reading) *tree.Counts) (class status.Class) {
	var sums [2]tree.Counts
	for _, r := range v.readings {
		sums[r.Direction].Add(on(r))
	}
	for d := range sums {
		c := &sums[d]
		*shareOf(&class, subscriber.Direction(d)) = status.Share{
			TxPackets: c.Packets, TxBytes: c.Bytes, Drops: c.Drops, Marked: c.Marked, QueuePackets: c.Queued,
			BitsPerSecond: math.Round(c.BitsPerSecond), DelaySeconds: delayOf(c),
			// A round trip ends at the port of the other direction.
			RTTSeconds: sums[1-d].TCP.RoundTrip().Seconds(), Retransmits: c.TCP.Retransmits, TCPSegments: c.TCP.Segments,
			SubscriberLoss: float64(c.TCP.Lost) / float64(max(c.TCP.Recent, fewSegments)),
		}
	}
	return class
}

func delayOf(c *tree.Counts) float64 {
	return c.RecentSojourn.Seconds() / float64(max(c.RecentPackets, 1))
}
