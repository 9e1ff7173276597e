//go:build !purego

package fib

import (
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

func (t *tables) descend(entries *[group]uint32, keys []Key, octet uint) bool {
	if !hasAVX2 {
		return t.descendGo(entries, keys, octet)
	}
	return descendAVX2(&t.lines[0], entries, keys[0].octetAt(octet))
}

// descendAVX2 takes the place of the octet in the first key.
//
//go:noescape
func descendAVX2(lines *line, entries *[group]uint32, octets *uint8) (more bool)
