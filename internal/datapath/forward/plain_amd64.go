//go:build !purego

package forward

import (
	"unsafe"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet/frame"
)

//nolint:unused // the assembly uses these, and cannot see another package's names
const (
	// lookAhead is how many frames ahead forwardPlain prefetches routes. Go has no prefetch,
	// and a load in its place holds up the loop on every TLB miss.
	lookAhead = 16

	tbl24CompactAt, tbl24At = unsafe.Offsetof(fib.Root4{}.Tbl24Compact), unsafe.Offsetof(fib.Root4{}.Tbl24)
	seeTbl24                = fib.SeeTbl24
)

// countPlain is countPlainGo, and also prefetches each frame's route.
//
//go:noescape
func countPlain(p *plain, frames []frame.Frame) int

// forwardPlain is forwardPlainGo.
//
//go:noescape
func forwardPlain(p *plain, frames []frame.Frame, decisions []Decision) int
