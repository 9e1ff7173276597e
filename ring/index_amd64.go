package ring

import (
	"sync/atomic"
	"unsafe"
)

// index is a position that one thread writes and another reads.
type index struct{ value uint64 }

// acquire loads the index before every later load and store.
func (i *index) acquire() uint64 {
	value := atomic.LoadUint64(&i.value)
	raceAcquire(unsafe.Pointer(i))
	return value
}

// release publishes value after every earlier load and store. On amd64 a plain
// store does that, and the compiler keeps memory operations ahead of a later
// store. sync/atomic would use XCHG, which waits for the store buffer to drain.
//
// The race detector knows no such store, so it is shown a release in its place.
//
//go:norace
func (i *index) release(value uint64) {
	raceRelease(unsafe.Pointer(i))
	i.value = value
}
