package ring

import (
	"reflect"
	"unsafe"
)

// A consumer that has caught up reads just behind the producer. Its CPU's hardware
// prefetcher then runs on into the slots that the producer is about to fill, and
// the producer stalls to get each of those cache lines back. Two measures avoid that:
//
//   - The consumer copies a batch backwards, so that the prefetcher runs into
//     slots that are already consumed.
//   - The producer prefetches free slots for writing, well ahead of its tail.
//
// Both need assembly. Assembly has no write barriers and so must not copy
// pointers; it is used only for rings of 64-bit integers, here called words.

// prefetchDistance is how many slots past its tail the producer prefetches.
const prefetchDistance = 256

func isWord[T any]() bool {
	t := reflect.TypeFor[T]()
	return t.Size() == 8 && t.Kind() >= reflect.Int && t.Kind() <= reflect.Uintptr
}

// words returns the start of a slice whose elements are words.
func words[T any](s []T) *uint64 { return (*uint64)(unsafe.Pointer(unsafe.SliceData(s))) }
