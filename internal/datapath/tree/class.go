package tree

import (
	"math"
	"time"
	"unsafe"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
)

// slot is a circuit's number, which is also its leaf's, or a node's. Each keeps it from one
// reload to the next.
type slot = uint32

const (
	unmatchedSlot slot = iota + 1 // the default class, and the one leaf of a port without subscribers
	controlSlot                   // the control traffic among what is unmatched
	firstCircuit

	rootSlot, firstNode slot = 0, 1 // the port is the root

	// maxSlots has room for two of the largest trees that can be loaded, with nothing in common.
	maxSlots = 9 << 19
)

// band is a priority. Each has a round robin of its own at every node.
type band = uint8

const (
	guaranteed band = iota // serves the circuits that are below their minimum
	excess                 // serves them all, with what is left
	bothBands  = 1<<guaranteed | 1<<excess
)

// instant is a time in sixteenths of a nanosecond, so that a small packet at 10 Gbit/s
// is timed to a thousandth.
type instant int64

const (
	instantShift = 4
	millisecond  = instant(time.Millisecond) << instantShift
)

// timePerByte is the instants that a byte takes at some rate, or 0 for no limit. It stands for
// itself shifted right by its own low six bits, which has a float's range and an integer's speed.
type timePerByte uint32

const byteAtOneBit = 8e9 * (1 << instantShift)

// timePerByteAt rounds up, as does of, so that no rate is exceeded.
func timePerByteAt(r aqm.Rate) timePerByte {
	if r == 0 {
		return 0
	}
	fraction, exponent := math.Frexp(byteAtOneBit / float64(max(r, 64)))
	return timePerByte(math.Ceil(fraction*(1<<25)))<<6 | timePerByte(31-exponent)
}

func (p timePerByte) of(bytes int) instant { return instant(uint64(p)*uint64(bytes)>>(p&63)) + 1 }

// within returns as much of a budget of bytes as may start to leave within a time.
func (p timePerByte) within(slack instant, budget int) int {
	if p.of(budget) <= slack {
		return budget
	}
	return int(uint64(slack)<<(p&63)/uint64(p)) + 1
}

func (p timePerByte) instants() float64 { return math.Ldexp(float64(p), -int(p&63)) }

// weight is a rate in kbit/s, as a share of a full node follows it.
type weight uint32

func (p timePerByte) weight() weight {
	if p == 0 {
		return 1
	}
	return max(weight((byteAtOneBit/1000<<(p&63)+uint64(p/2))/uint64(p)), 1)
}

// standing is a class's part in its parent's round robins.
type standing struct {
	// held has a bit for each band in which the class has an entry, in its parent's list or in
	// the wheel. Nothing takes an entry out before its turn. One that a reload has left in the
	// wrong place is of an earlier generation, and is dropped when it is met.
	held       uint8
	generation uint8
}

// disown makes the class's entries void.
func (s *standing) disown() { s.held, s.generation = 0, (s.generation+1)%generations }

// circuit is a leaf and all that is needed to schedule it, in one cache line.
type circuit struct {
	qdisc.Leaf
	parent slot
	// Each clock is the time at which all that was sent will have been paid for at its rate.
	minClock, maxClock instant
	min, max           timePerByte

	// What it has sent since its meter was last written:
	packets, bytes uint32
	sojourn        float32 // the sum, in nanoseconds
	epoch          uint16  // the low bits of that write's
	standing
}

var _ = [1]struct{}{}[unsafe.Sizeof(circuit{})-unsafe.Sizeof(qdisc.LeafLine{})]

func (t *Tree) circuit(s slot) *circuit { return (*circuit)(unsafe.Pointer(&t.leaves.Lines[s])) }

// bands returns those in which the circuit may be served.
func (c *circuit) bands() uint8 {
	switch c.min {
	case 0:
		return 1 << excess
	case c.max:
		return 1 << guaranteed
	}
	return bothBands
}

// due returns when c may next send in a band.
func (c *circuit) due(b band) instant {
	if b == guaranteed {
		return max(c.minClock, c.maxClock)
	}
	return c.maxClock
}

// node is a link that circuits and other nodes share.
type node struct {
	clock  instant
	max    timePerByte
	parent slot
	rate   weight
	inUse  bool
	standing
	spent  int // by its children in the batch under way
	rounds [2]roundRobin
}

// roundRobin is a node's weighted deficit round robin in one band. A round gives each child
// that waited at its start a grant, in proportion to its weight. The grants add up to a full
// frame for each child, so whatever the weights are, a turn sends a packet on average.
type roundRobin struct {
	list
	turnsLeft uint32
	weights   uint64  // the sum over the list
	perWeight float32 // bytes, in this round
}
