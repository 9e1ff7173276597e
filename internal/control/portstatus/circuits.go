package portstatus

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// mostBusiest is how many of the default class's addresses are listed.
const mostBusiest = 8

// Planned describes subscribers as a router of resolved settings would hold them, with no
// counts, and returns all the warnings about them.
func Planned(s spec.Router, t *subscriber.Tree, q status.CircuitQuery) (status.Subscribers, []string, error) {
	readings := unread(s, t)
	answer, err := OfCircuits(q, readings...)
	return answer, warningsOf(s, t, readings), err
}

// Warnings returns those of Planned.
func Warnings(s spec.Router, t *subscriber.Tree) []string { return warningsOf(s, t, unread(s, t)) }

func unread(s spec.Router, t *subscriber.Tree) (readings []*tree.Reading) {
	for _, p := range s.Ports {
		d := subscriber.Up
		if p.Name == s.SubscriberPort {
			d = subscriber.Down
		}
		readings = append(readings, &tree.Reading{Tree: t, Direction: d, Rate: p.Rate, Minimums: tree.MinimumsOf(t, d, p.Rate)})
	}
	return readings
}

func warningsOf(s spec.Router, t *subscriber.Tree, readings []*tree.Reading) []string {
	warnings := slices.Clone(t.Warnings)
	for i, r := range readings {
		for _, w := range r.Minimums.Warnings {
			warnings = append(warnings, s.Ports[i].Name+": "+w)
		}
	}
	if uplinks := len(s.Ports) - 1; uplinks > 1 {
		warnings = append(warnings, fmt.Sprintf("uploads leave by %d ports, and are held to their plans on each apart, so a circuit that uses several at once can exceed its plan", uplinks))
	}
	return warnings
}

// OfCircuits answers a query from readings of one tree, of which there must be at least one.
// The counts of ports of one direction are added up, and a minimum is the least among them.
func OfCircuits(q status.CircuitQuery, readings ...*tree.Reading) (status.Subscribers, error) {
	t := readings[0].Tree
	chosen, err := choose(q, readings)
	if err != nil {
		return status.Subscribers{}, err
	}
	s := status.Subscribers{Circuits: make([]status.Circuit, 0, len(chosen)), Total: len(t.Circuits), Busiest: busiestUnmatched(readings)}
	for _, i := range chosen {
		c := &t.Circuits[i]
		s.Circuits = append(s.Circuits, status.Circuit{
			ID: c.ID, Name: c.Name, Parent: nameOf(t, c.Parent), Addresses: append([]netip.Prefix{}, c.Addresses...),
			Class: classOf(readings, [2]aqm.Rate{c.Plan[0].Max, c.Plan[1].Max}, func(r *tree.Reading) (aqm.Rate, *tree.Counts) {
				return r.Minimums.Circuits[i], at(r.Circuits, i)
			}),
		})
	}
	below := circuitsBelow(t)
	for i, n := range t.Nodes {
		s.Nodes = append(s.Nodes, status.Node{
			Name: n.Name, Parent: nameOf(t, n.Parent), Circuits: below[i],
			Class: classOf(readings, n.Max, func(r *tree.Reading) (aqm.Rate, *tree.Counts) { return r.Minimums.Nodes[i], at(r.Nodes, i) }),
		})
	}
	s.Unmatched = classOf(readings, [2]aqm.Rate{}, func(r *tree.Reading) (aqm.Rate, *tree.Counts) { return tree.UnmatchedMin(r.Rate), &r.Unmatched })
	return s, nil
}

var noCounts tree.Counts

func at(counts []tree.Counts, i int) *tree.Counts {
	if counts == nil {
		return &noCounts
	}
	return &counts[i]
}

func nameOf(t *subscriber.Tree, node int32) string {
	if node == subscriber.Root {
		return ""
	}
	return t.Nodes[node].Name
}

func circuitsBelow(t *subscriber.Tree) []int {
	below := make([]int, len(t.Nodes)+1) // by a parent + 1
	for i := range t.Circuits {
		below[t.Circuits[i].Parent+1]++
	}
	for i, n := range slices.Backward(t.Nodes) {
		below[n.Parent+1] += below[i+1]
	}
	return below[1:]
}

func classOf(readings []*tree.Reading, most [2]aqm.Rate, on func(*tree.Reading) (least aqm.Rate, _ *tree.Counts)) status.Class {
	var sums [2]tree.Counts
	var least [2]aqm.Rate
	var seen [2]bool
	for _, r := range readings {
		d := r.Direction
		rate, counts := on(r)
		sums[d].Add(counts)
		if !seen[d] || rate < least[d] {
			least[d], seen[d] = rate, true
		}
	}
	share := func(d subscriber.Direction) status.Share {
		c := &sums[d]
		return status.Share{
			Min: least[d], Max: most[d], TxPackets: c.Packets, TxBytes: c.Bytes, Drops: c.Drops, Marked: c.Marked, QueuePackets: c.Queued,
			BitsPerSecond: math.Round(c.BitsPerSecond), DelaySeconds: delayOf(c),
		}
	}
	return status.Class{Down: share(subscriber.Down), Up: share(subscriber.Up)}
}

func delayOf(c *tree.Counts) float64 {
	return c.RecentSojourn.Seconds() / float64(max(c.RecentPackets, 1))
}

func busiestUnmatched(readings []*tree.Reading) (busiest []status.Talker) {
	for _, r := range readings {
		for _, t := range r.Busiest {
			talker := status.Talker{Source: t.Address}
			if r.Direction == subscriber.Down {
				talker = status.Talker{Destination: t.Address}
			}
			i := slices.IndexFunc(busiest, func(b status.Talker) bool { return b.Source == talker.Source && b.Destination == talker.Destination })
			if i < 0 {
				i, busiest = len(busiest), append(busiest, talker)
			}
			busiest[i].BitsPerSecond += math.Round(t.BitsPerSecond)
		}
	}
	slices.SortStableFunc(busiest, func(a, b status.Talker) int { return cmp.Compare(b.BitsPerSecond, a.BitsPerSecond) })
	return busiest[:min(len(busiest), mostBusiest)]
}
