//go:build race

package ring

import (
	"runtime"
	"unsafe"
)

// A race build runs the same code as any other. These tell the detector what it
// cannot see there: the ordering of a plain store, and the accesses of assembly.

func raceAcquire(index unsafe.Pointer) { runtime.RaceAcquire(index) }
func raceRelease(index unsafe.Pointer) { runtime.RaceReleaseMerge(index) }

// raceCopy hides its pointers from escape analysis, or a batch on the caller's stack would
// move to the heap in race builds alone. The stack must not move while they are hidden.
//
//go:nosplit
//go:norace
//go:nocheckptr
func raceCopy(to, from *uint64, words int) {
	written, read := uintptr(unsafe.Pointer(to)), uintptr(unsafe.Pointer(from))
	runtime.RaceReadRange(*(*unsafe.Pointer)(unsafe.Pointer(&read)), 8*words)
	runtime.RaceWriteRange(*(*unsafe.Pointer)(unsafe.Pointer(&written)), 8*words)
}
