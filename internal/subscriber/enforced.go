package subscriber

import (
	"slices"
	"strconv"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// SpareCircuits is how many unlisted addresses can have a plan of their own at once.
const SpareCircuits = 4096

// Enforced returns a new tree, with the rates to which a router of these settings holds
// the nodes and circuits. They keep their places. It is nil if t is.
func (t *Tree) Enforced(s spec.Router) *Tree {
	if t == nil {
		return nil
	}
	enforced := *t
	if s.Observe {
		enforced.Nodes, enforced.Circuits = slices.Clone(t.Nodes), slices.Clone(t.Circuits)
		for i := range enforced.Nodes {
			enforced.Nodes[i].Max = [2]aqm.Rate{}
		}
		for i := range enforced.Circuits {
			enforced.Circuits[i].Plan = [2]Plan{}
		}
	} else if s.Unlisted != (spec.Plan{}) {
		enforced.addSpares(s.Unlisted)
	}
	return &enforced
}

func (t *Tree) addSpares(plan spec.Plan) {
	const name = " unlisted " // no name in a file starts with a space
	spares := make([]Circuit, SpareCircuits)
	for i := range spares {
		spares[i] = Circuit{ID: name + strconv.Itoa(i), Parent: int32(len(t.Nodes)), Plan: [2]Plan{Down: {Max: plan.Down}, Up: {Max: plan.Up}}}
	}
	t.Nodes, t.Circuits, t.HasSpares = slices.Concat(t.Nodes, []Node{{Name: name, Parent: Root}}), slices.Concat(t.Circuits, spares), true
}
