//go:build !amd64 || purego

package cacheline

import "unsafe"

// Prefetch does nothing on this architecture.
func Prefetch(unsafe.Pointer) {}

// Prefetch3 does nothing on this architecture.
func Prefetch3(_, _, _ unsafe.Pointer) {}
