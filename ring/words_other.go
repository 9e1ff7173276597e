//go:build !amd64 || purego || race

package ring

import "unsafe"

const movesWords = false

func put(to, from, _ *uint64, n int) { get(to, from, n) }
func get(to, from *uint64, n int)    { copy(unsafe.Slice(to, n), unsafe.Slice(from, n)) }
