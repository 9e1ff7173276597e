// Package circuits lays out subscribers for a terminal, for `router circuits` and `router top`.
package circuits

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/status"
)

// Orders are all the orders, the usual one first.
var Orders = []status.CircuitOrder{status.ByTraffic, status.ByDelay, status.ByDrops, status.ByRTT}

var figureTitles = []string{"down", "max", "ms", "drops", "up", "max", "ms", "drops"}

// figures gives the cells under figureTitles. Rates are in Mbit/s.
func figures(c status.Class) (cells []string) {
	for _, s := range []status.Share{c.Down, c.Up} {
		cells = append(cells, brief(s.BitsPerSecond/1e6), limit(s.Max), brief(1000*s.DelaySeconds), count(s.Drops))
	}
	return cells
}

// brief writes a measurement to about three digits.
func brief(n float64) string {
	decimals := 0
	switch {
	case n == 0 || n >= 100:
	case n >= 10:
		decimals = 1
	default:
		decimals = 2
	}
	return strconv.FormatFloat(n, 'f', decimals, 64)
}

func limit(rate aqm.Rate) string {
	if rate == 0 {
		return "-"
	}
	return strconv.FormatFloat(math.Round(float64(rate)/1e3)/1e3, 'f', -1, 64)
}

func count(n uint64) string {
	switch {
	case n >= 1e8:
		return fmt.Sprintf("%dM", n/1e6)
	case n >= 1e5:
		return fmt.Sprintf("%dk", n/1e3)
	}
	return strconv.FormatUint(n, 10)
}

// List returns a header and a line for each circuit, within a width unless that is 0.
func List(circuits []status.Circuit, width int) []string {
	rows := [][]string{append([]string{"circuit", "name", "parent"}, figureTitles...)}
	for i := range circuits {
		c := &circuits[i]
		rows = append(rows, append([]string{c.ID, c.Name, c.Parent}, figures(c.Class)...))
	}
	return align(rows, 3, width)
}

// Tree returns a header and a line for each node, below its parent and indented.
// Of siblings the busiest comes first.
func Tree(nodes []status.Node, width int) []string {
	children := map[string][]*status.Node{}
	for i := range nodes {
		children[nodes[i].Parent] = append(children[nodes[i].Parent], &nodes[i])
	}
	traffic := func(n *status.Node) float64 { return n.Down.BitsPerSecond + n.Up.BitsPerSecond }
	rows := [][]string{append([]string{"node", "circuits"}, figureTitles...)}
	var add func(parent string, depth int)
	add = func(parent string, depth int) {
		const deepestIndent = 10
		slices.SortStableFunc(children[parent], func(a, b *status.Node) int { return cmp.Compare(traffic(b), traffic(a)) })
		for _, n := range children[parent] {
			rows = append(rows, append([]string{strings.Repeat("  ", min(depth, deepestIndent)) + n.Name, strconv.Itoa(n.Circuits)}, figures(n.Class)...))
			add(n.Name, depth+1)
		}
	}
	add("", 0)
	return align(rows, 1, width)
}

// Unmatched returns a line about the default class, and one for each of its busiest addresses.
func Unmatched(s *status.Subscribers) []string {
	down, up := s.Unmatched.Down, s.Unmatched.Up
	lines := []string{fmt.Sprintf("in no circuit: %s Mbit/s down, %s up, %s dropped", brief(down.BitsPerSecond/1e6), brief(up.BitsPerSecond/1e6), count(down.Drops+up.Drops))}
	for _, t := range s.Busiest {
		lines = append(lines, talkerLine(t))
	}
	return lines
}
