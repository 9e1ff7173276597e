//go:build vm

package vm

import (
	"testing"

	"github.com/weir-router/weir/spec"
)

// TestZeroCopy is the short form, which CI runs.
func TestZeroCopy(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).startZeroCopy(rate)
			n.holdsRate()
			n.carries(16, sizesUpTo(1500, 1))
		})
	})
}
