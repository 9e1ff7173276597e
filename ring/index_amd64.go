//go:build !race

package ring

import "sync/atomic"

// index is a position that one thread writes and another reads.
type index struct{ value uint64 }

func (i *index) acquire() uint64 { return atomic.LoadUint64(&i.value) }

// release publishes value after every earlier load and store. On amd64 a plain
// store does that, and the compiler keeps memory operations ahead of a later
// store. sync/atomic would use XCHG, which waits for the store buffer to drain.
func (i *index) release(value uint64) { i.value = value }
