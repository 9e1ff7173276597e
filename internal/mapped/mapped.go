// Package mapped gives large tables zeroed memory that never moves, and whose pages
// are supplied only when first touched.
//
// That is an anonymous mapping, except in a race build: the race detector watches
// only Go's own memory, so there it comes from the heap.
package mapped

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// HugePage is the size of a transparent huge page.
const HugePage = 2 << 20

// Make returns n zeroed elements, which must hold no pointers. They start on a
// page, and on a huge page if they fill one.
func Make[T any](n int) ([]T, error) {
	size := wholePages[T](n)
	if size == 0 {
		return nil, nil
	}
	alignment := os.Getpagesize()
	if size >= HugePage {
		alignment = HugePage
	}
	start, err := allocate(size, alignment)
	if err != nil {
		return nil, err
	}
	return unsafe.Slice((*T)(start), n), nil
}

// Free releases the whole of what Make returned. Nothing may use it afterwards.
func Free[T any](table []T) error {
	size := wholePages[T](cap(table))
	if size == 0 {
		return nil
	}
	return release(unsafe.Pointer(unsafe.SliceData(table)), size)
}

// PreferHugePages asks for huge pages in a part of a table that starts on a page.
// A kernel without them refuses, and is only slower.
func PreferHugePages[T any](part []T) {
	_ = unix.Madvise(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(part))), len(part)*int(unsafe.Sizeof(part[0]))), unix.MADV_HUGEPAGE)
}

func wholePages[T any](n int) int {
	var table []T
	page := os.Getpagesize()
	return (n*int(unsafe.Sizeof(table[0])) + page - 1) &^ (page - 1)
}

// padding returns the distance from p up to a multiple of alignment.
func padding(p unsafe.Pointer, alignment int) int { return int(-uintptr(p) % uintptr(alignment)) }
