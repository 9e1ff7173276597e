//go:build !purego

package ring

import "golang.org/x/sys/cpu"

var hasVectorCopy = cpu.X86.HasAVX2

// copyForward copies n words, and prefetches n words at ahead for writing.
//
//go:noescape
func copyForward(to, from, ahead *uint64, n int)

// copyBackward copies n words, the last first.
//
//go:noescape
func copyBackward(to, from *uint64, n int)
