package subscriber

import (
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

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
	}
	return &enforced
}
