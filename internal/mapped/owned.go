package mapped

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Own gives an owner a table of n elements, which lasts for as long as the owner does.
// A small one comes from the heap.
func Own[O, T any](owner *O, table *[]T, n int) (err error) {
	if wholePages[T](n) < HugePage/8 {
		*table = make([]T, n)
		return nil
	}
	if *table, err = Make[T](n); err == nil {
		runtime.AddCleanup(owner, func(table []T) { _ = Free(table) }, *table) // it fails only for a bad address
	}
	return err
}

// Populate supplies the pages of a table's first part now, so that no later access waits
// for one. It changes no element, so the table may be in use. A large part gets huge pages.
func Populate[T any](part []T) {
	size := len(part) * int(unsafe.Sizeof(part[0]))
	if size >= HugePage/8 {
		PreferHugePages(part[:cap(part)])
	}
	_ = unix.Madvise(unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(part))), size), unix.MADV_POPULATE_WRITE) // a refusal is only slower
}
