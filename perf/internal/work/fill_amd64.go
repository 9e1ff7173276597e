//go:build !purego

package work

import (
	"golang.org/x/sys/cpu"

	"github.com/weir-router/weir/internal/packet/frame"
)

//go:generate go run -C ../../../tools/asm . -out ../../perf/internal/work/fill_amd64.s work

// fill writes the next heads to a batch. It is no part of Weir, so it should cost
// what the C compiler makes it cost DPDK.
func fill(memory frame.Base, batch []frame.Frame, heads *[Flows]Head, next uint) {
	if cpu.X86.HasAVX2 && len(batch) > 0 {
		fillAVX2(memory, &batch[0], len(batch), heads, next)
	} else {
		fillGo(memory, batch, heads, next)
	}
}

//go:noescape
func fillAVX2(memory frame.Base, batch *frame.Frame, n int, heads *[Flows]Head, next uint)
