//go:build !purego

package cacheline

import "unsafe"

// Prefetch starts to bring a line into the processor's cache, and does not wait for it.
//
//go:noescape
func Prefetch(address unsafe.Pointer)

// Prefetch3 is Prefetch for three lines, at the cost of one call.
//
//go:noescape
func Prefetch3(a, b, c unsafe.Pointer)
