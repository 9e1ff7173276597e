//go:build !race

package ring

import "unsafe"

func raceAcquire(unsafe.Pointer)   {}
func raceRelease(unsafe.Pointer)   {}
func raceCopy(_, _ *uint64, _ int) {}
