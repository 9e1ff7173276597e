//go:build !purego

package fib

import (
	"sync/atomic"

	"golang.org/x/sys/cpu"
)

//go:generate go run -C ../../../tools/asm . -out ../../internal/datapath/fib/lookup_amd64.s fib

var hasAVX2 = cpu.X86.HasAVX2 && cpu.X86.HasBMI1 && cpu.X86.HasBMI2 && cpu.X86.HasPOPCNT

func readCompact(compact *[1 << rootBits]uint8, addresses []uint32, values []Value, defaultRoute uint32) (deeper bool) {
	whole := 0
	if hasAVX2 && len(addresses) >= 8 {
		whole = len(addresses) &^ 7
		deeper = readCompactAVX2(compact, &addresses[0], &values[0], whole, defaultRoute)
	}
	return readCompactGo(compact, addresses[whole:], values[whole:], defaultRoute) || deeper
}

// readCompactAVX2 takes a multiple of 8 addresses.
//
//go:noescape
func readCompactAVX2(compact *[1 << rootBits]uint8, addresses *uint32, values *Value, n int, defaultRoute uint32) (deeper bool)

func (t *tables) descend(keys []Key, entries []Value) {
	if hasAVX2 {
		descendBMI2(&t.tbl24[0], &t.lines[0], &keys[0], &entries[:len(keys)][0], len(keys))
	} else {
		t.descendGo(keys, entries)
	}
}

//go:noescape
func descendBMI2(tbl24 *atomic.Uint32, lines *line, keys *Key, entries *Value, n int)
