//go:build !purego

package frame

import "unsafe"

// Prefetch starts to bring the frames' headers into this core's cache, ready to
// be written. A device or another core has usually just filled them.
func (m *Memory) Prefetch(frames []Frame) { prefetch(m.base, frames) }

//go:noescape
func prefetch(base unsafe.Pointer, frames []Frame)
