//go:build !race

package mapped

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

func allocate(size, alignment int) (unsafe.Pointer, error) {
	mapping, err := unix.MmapPtr(-1, 0, nil, uintptr(size+alignment), unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, err
	}
	// The ends were mapped only to align the middle. One that stays costs address space alone.
	before := padding(mapping, alignment)
	if before > 0 {
		_ = release(mapping, before)
	}
	_ = release(unsafe.Add(mapping, before+size), alignment-before)
	return unsafe.Add(mapping, before), nil
}

func release(start unsafe.Pointer, size int) error { return unix.MunmapPtr(start, uintptr(size)) }
