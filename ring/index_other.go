//go:build !amd64

package ring

import "sync/atomic"

// index is a position that one thread writes and another reads.
type index struct{ value atomic.Uint64 }

func (i *index) acquire() uint64      { return i.value.Load() }
func (i *index) release(value uint64) { i.value.Store(value) }
