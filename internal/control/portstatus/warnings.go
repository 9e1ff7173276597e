package portstatus

import (
	"slices"

	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Warnings returns those about subscribers, as a router of resolved settings would hold them.
func Warnings(s spec.Router, t *subscriber.Tree) []string {
	warnings := slices.Clone(t.Warnings)
	if s.Observe {
		warnings = append(warnings, "observe is on, so no circuit or node is held to its rate")
	}
	return warnings
}
