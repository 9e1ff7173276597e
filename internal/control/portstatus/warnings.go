package portstatus

import (
	"fmt"
	"slices"

	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Warnings returns those about subscribers, as a router of resolved settings would hold them.
func Warnings(s spec.Router, t *subscriber.Tree) []string {
	warnings := slices.Clone(t.Warnings)
	if uplinks := len(s.Ports) - 1; uplinks > 1 {
		warnings = append(warnings, fmt.Sprintf("uploads leave by %d ports, and are held to their plans on each apart, so a circuit that uses several at once can exceed its plan", uplinks))
	}
	if s.Observe {
		warnings = append(warnings, "observe is on, so no circuit or node is held to its rate")
	}
	return warnings
}
