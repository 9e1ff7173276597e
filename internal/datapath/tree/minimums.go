package tree

import (
	"fmt"
	"math"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/subscriber"
)

// mostWarnings is how many oversubscribed parents are named for a port.
const mostWarnings = 5

// Minimums is the minimums in force on one port, by their places in a [subscriber.Tree].
// A node's is the sum of those below it.
type Minimums struct {
	Nodes, Circuits []aqm.Rate
	Warnings        []string
}

// MinimumsOf shrinks the minimums below each parent, in proportion, until they fit it.
func MinimumsOf(t *subscriber.Tree, d subscriber.Direction, port aqm.Rate) Minimums {
	// These are indexed by a parent + 1, so that the port is 0.
	asked, scale := make([]float64, len(t.Nodes)+1), make([]float64, len(t.Nodes)+1)
	for i := range t.Circuits {
		c := &t.Circuits[i]
		asked[c.Parent+1] += float64(c.Plan[d].Min)
	}
	m := Minimums{Nodes: make([]aqm.Rate, len(t.Nodes)), Circuits: make([]aqm.Rate, len(t.Circuits))}
	oversubscribed := 0
	for i := len(t.Nodes); i >= 0; i-- {
		has := port
		if i > 0 {
			has = t.Nodes[i-1].Max[d]
		}
		scale[i] = 1
		if has > 0 && asked[i] > float64(has) {
			scale[i] = float64(has) / asked[i]
			oversubscribed++
		}
		if i > 0 {
			asked[t.Nodes[i-1].Parent+1] += asked[i] * scale[i]
		}
	}
	for i := range scale {
		if scale[i] < 1 && len(m.Warnings) < mostWarnings {
			m.Warnings = append(m.Warnings, oversubscription(t, i-1, d, asked[i], scale[i]))
		}
		if i > 0 {
			scale[i] *= scale[t.Nodes[i-1].Parent+1]
			m.Nodes[i-1] = aqm.Rate(math.Round(asked[i] * scale[i]))
		}
	}
	if more := oversubscribed - len(m.Warnings); more > 0 {
		m.Warnings = append(m.Warnings, fmt.Sprintf("the %s minimums oversubscribe %d more nodes; `router circuits` shows those in force", words[d], more))
	}
	for i := range t.Circuits {
		c := &t.Circuits[i]
		m.Circuits[i] = aqm.Rate(math.Round(float64(c.Plan[d].Min) * scale[c.Parent+1]))
	}
	return m
}

var words = [...]string{subscriber.Down: "download", subscriber.Up: "upload"}

func oversubscription(t *subscriber.Tree, node int, d subscriber.Direction, asked, scale float64) string {
	parent := "the port"
	if node != subscriber.Root {
		parent = fmt.Sprintf("node %.60q", t.Nodes[node].Name)
	}
	return fmt.Sprintf("the %s minimums oversubscribe %s: they add up to %v of its %v, so each shrinks to %.3g%%",
		words[d], parent, aqm.Rate(math.Round(asked)), aqm.Rate(math.Round(asked*scale)), 100*scale)
}
