//go:build !purego && !race

package ring

import "golang.org/x/sys/cpu"

var movesWords = cpu.X86.HasAVX2

// put copies n words, and prefetches as many at ahead for writing.
//
//go:noescape
func put(to, from, ahead *uint64, n int)

// get copies n words, the last first.
//
//go:noescape
func get(to, from *uint64, n int)
