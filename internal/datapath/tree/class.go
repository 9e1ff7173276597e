package tree

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
)

// slot is a class's number. A class keeps it from one reload to the next.
type slot = uint32

const (
	rootSlot      slot = iota // the port
	unmatchedSlot             // the default class
	firstSlot

	// maxSlots has room for two of the largest trees that can be loaded, with nothing in common.
	// It makes each table a whole number of huge pages.
	maxSlots = 9 << 19
)

// band is a priority. Each has a deficit round robin of its own at every node.
type band = uint32

const (
	guaranteed band = iota // serves the circuits that are below their minimum
	excess                 // serves them all, with what is left
	bothBands  = 1<<guaranteed | 1<<excess
)

// ticket is a class's claim to be served in one band. While the class holds it, it is in
// the parent's list or in the wheel. Nothing takes it out before its turn: a ticket that
// is no longer needed, or is in the wrong place after a reload, is dealt with then.
// The root has none, so 0 ends a list.
type ticket uint32

func ticketOf(s slot, b band) ticket { return ticket(s<<1 | b) }
func (k ticket) slot() slot          { return slot(k >> 1) }
func (k ticket) band() band          { return band(k & 1) }

// list is a first-in, first-out list of tickets.
type list struct {
	head, tail ticket
	scout      ticket // runs ahead of the turns that are fetched; only ever a hint
	fetched    int32  // how many more turns are likely to find their class in the processor's cache
}

// instant is a time in sixteenths of a nanosecond, so that a small packet at 10 Gbit/s
// is timed to a thousandth.
type instant int64

const instantShift = 4

// pace is the instants that a byte takes at some rate, or 0 for no limit.
type pace float32

func paceOf(r aqm.Rate) pace {
	if r == 0 {
		return 0
	}
	return pace(8e9 * (1 << instantShift) / float64(r))
}

// of rounds up, so that no rate is exceeded.
func (p pace) of(bytes int) instant { return instant(p*pace(bytes)) + 1 }

// setting is the part of a class that follows from the files.
type setting struct {
	minPace, maxPace pace
	parent           slot
	profile          uint16 // an index into Tree.profiles; 0 for a node
	bands            uint8  // those in which it may be served; 0 if the slot is not in use
	held             uint8  // the bands whose tickets it holds. It is 0 in a plan.
}

// class is a circuit or a node in one direction. Scheduling reads its first cache line.
// A circuit's packet also touches the second, and only some algorithms the third.
type class struct {
	// Each clock is the time at which all that was sent will have been paid for at its rate.
	minClock, maxClock instant
	deficit            [2]int32 // bytes, by band
	setting
	qdisc.Leaf
	_ [8]byte
}

func (c *class) isNode() bool { return c.profile == 0 }

// due returns when c may next send in a band. A node's minClock stays 0.
func (c *class) due(b band) instant {
	if b == guaranteed {
		return max(c.minClock, c.maxClock)
	}
	return c.maxClock
}

// tables is reserved whole, so that nothing moves in a reload, and only the pages that
// are written take memory.
type tables struct {
	classes [maxSlots]class
	// links is apart from the classes so that a list can be walked within the processor's
	// cache, and the classes on it then fetched all at once.
	links  [2 * maxSlots]ticket
	meters [maxSlots]meter
	lists  [maxSlots][2]list // a node's, by band
}

const (
	hugePage = 2 << 20
	// From manySlots on, a tree is bound by TLB misses.
	manySlots = 2048
)

func reserveTables() (*tables, []byte, error) {
	mapping, err := unix.Mmap(-1, 0, int(unsafe.Sizeof(tables{}))+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, nil, fmt.Errorf("reserving memory for the circuits: %w", err)
	}
	aligned := -uintptr(unsafe.Pointer(&mapping[0])) % hugePage
	return (*tables)(unsafe.Pointer(&mapping[aligned])), mapping, nil
}

// preferHugePages applies to the tables that have an entry for each circuit. A kernel without
// transparent huge pages refuses, and is only slower.
func (t *tables) preferHugePages() {
	_ = unix.Madvise(unsafe.Slice((*byte)(unsafe.Pointer(t)), unsafe.Offsetof(t.lists)), unix.MADV_HUGEPAGE)
}
