//go:build !amd64 || purego

package ring

import "unsafe"

const hasVectorCopy = false

func copyForward(to, from, _ *uint64, n int) { copyBackward(to, from, n) }
func copyBackward(to, from *uint64, n int)   { copy(unsafe.Slice(to, n), unsafe.Slice(from, n)) }
