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

func raceCopy(to, from *uint64, words int) {
	runtime.RaceReadRange(unsafe.Pointer(from), 8*words)
	runtime.RaceWriteRange(unsafe.Pointer(to), 8*words)
}
