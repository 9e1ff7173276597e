//go:build race

package mapped

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// spare holds freed tables by size. Given back to the collector, each would be cleared
// for its next use, which touches every page of what may be gigabytes.
var spare = struct {
	sync.Mutex
	bySize map[int][]unsafe.Pointer
}{bySize: map[int][]unsafe.Pointer{}}

func allocate(size, alignment int) (unsafe.Pointer, error) {
	spare.Lock()
	defer spare.Unlock()
	if tables := spare.bySize[size]; len(tables) > 0 {
		spare.bySize[size] = tables[:len(tables)-1]
		return tables[len(tables)-1], nil
	}
	block := unsafe.Pointer(unsafe.SliceData(make([]byte, size+alignment)))
	start := unsafe.Add(block, padding(block, alignment))
	return start, discard(start, size) // the runtime may have cleared it
}

func release(start unsafe.Pointer, size int) error {
	if err := discard(start, size); err != nil {
		return err
	}
	spare.Lock()
	defer spare.Unlock()
	spare.bySize[size] = append(spare.bySize[size], start)
	return nil
}

// discard returns pages to Linux, which supplies zeroed ones when they are next touched.
func discard(start unsafe.Pointer, size int) error {
	return unix.Madvise(unsafe.Slice((*byte)(start), size), unix.MADV_DONTNEED)
}
