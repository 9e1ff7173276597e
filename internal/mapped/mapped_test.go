package mapped

import (
	"os"
	"slices"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestTablesAreZeroedAndAligned(t *testing.T) {
	for n, alignment := range map[int]int{1: os.Getpagesize(), 1000: os.Getpagesize(), HugePage/8 + 1: HugePage} {
		for range 3 { // so that memory is used again
			table, err := Make[uint64](n)
			if err != nil {
				t.Fatal(err)
			}
			if len(table) != n || slices.Max(table) != 0 || padding(unsafe.Pointer(&table[0]), alignment) != 0 {
				t.Fatalf("asked for %d, and got %d at %p with values up to %d", n, len(table), table, slices.Max(table))
			}
			table[0], table[n-1] = 1, 1
			if err := Free(table); err != nil {
				t.Fatal(err)
			}
		}
	}
}

func TestOnlyTouchedPagesTakeMemory(t *testing.T) {
	const size = 1 << 30
	table, err := Make[byte](size)
	if err != nil {
		t.Fatal(err)
	}
	defer Free(table) //nolint:errcheck // clean-up
	table[size/2] = 1
	present := make([]byte, size/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&table[0])), size, uintptr(unsafe.Pointer(&present[0]))); errno != 0 {
		t.Fatal(errno)
	}
	resident := 0
	for _, page := range present {
		resident += int(page&1) * os.Getpagesize()
	}
	if resident == 0 || resident > size/16 {
		t.Errorf("one byte was written, and %d are resident", resident)
	}
}
