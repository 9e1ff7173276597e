package ring

import (
	"reflect"
	"unsafe"
)

// When the consumer keeps up with the producer, its processor prefetches the
// slots that the producer is about to fill, and the producer waits to get each
// line back. So the consumer reads a batch backwards, which turns the prefetcher
// away, and the producer asks for its lines early. That takes assembly, which
// must not move pointers, so it is done for elements that are 64-bit integers.

// lead is how many slots ahead the producer asks for.
const lead = 256

func isWord[T any]() bool {
	t := reflect.TypeFor[T]()
	return t.Size() == 8 && t.Kind() >= reflect.Int && t.Kind() <= reflect.Uintptr
}

func words[T any](s []T) *uint64 { return (*uint64)(unsafe.Pointer(unsafe.SliceData(s))) }
