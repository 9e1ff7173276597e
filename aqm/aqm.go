// Package aqm decides which packets a bottleneck drops or marks. It never sees
// a packet: callers pass queue lengths and times, and get verdicts back.
//
// [Params] describes an algorithm. [Compile] turns a drop curve into a [Table],
// and [RED] applies one to batches of arrivals using integers alone. [CoDel]
// and [PIE] follow their RFCs.
//
// A time is a [time.Duration] since any origin the caller likes, and never
// steps back. Randomness comes from Params.Seed.
package aqm

import (
	"math/bits"
	"strconv"
	"time"

	"github.com/weir-router/weir/internal/decision"
)

// MaxBatch is the most packets that one decision covers.
const MaxBatch = 64

// Mask has one bit for each packet of a batch; bit 0 is the first to arrive.
type Mask uint64

// Count returns how many packets are in the mask.
func (m Mask) Count() int { return bits.OnesCount64(uint64(m)) }

// Has reports whether packet i is in the mask.
func (m Mask) Has(i int) bool { return m>>i&1 != 0 }

// Batch describes packets that arrive together.
type Batch struct {
	Now     time.Duration
	Packets int  // from 1 to MaxBatch
	Queue   int  // packets waiting ahead of the first; each one accepted adds to it
	ECT     Mask // packets that can carry a congestion mark
}

// Verdicts gives the fate of a batch. A packet is in at most one mask; one that
// is in none joins the queue unchanged.
type Verdicts struct {
	Early    Mask // dropped by chance, to signal congestion
	Forced   Mask // dropped because the average is past the curve's upper end
	Overflow Mask // dropped because the queue is at its limit
	Marked   Mask // to be marked CE and queued
}

// Dropped returns the packets that do not join the queue.
func (v Verdicts) Dropped() Mask { return v.Early | v.Forced | v.Overflow }

// TailDrop returns the verdicts of a queue that drops only when it is full.
func TailDrop(b Batch, limit int) Verdicts {
	return verdictsOf(decision.TailDrop(b.Packets, limit-b.Queue))
}

func verdictsOf(v decision.Verdicts) Verdicts {
	return Verdicts{Mask(v.Early), Mask(v.Forced), Mask(v.Overflow), Mask(v.Marked)}
}

// Kernel names the code that decides batches, which is "go" on every processor.
func Kernel() string { return "go" }

// Rate is a link speed in bits per second.
type Rate int64

// Units of [Rate].
const (
	Kbit Rate = 1e3
	Mbit Rate = 1e6
	Gbit Rate = 1e9
)

// String writes the rate exactly, in tc's units: "1.5gbit".
func (r Rate) String() string {
	unit, name := Rate(1), "bit"
	switch {
	case r >= Gbit:
		unit, name = Gbit, "gbit"
	case r >= Mbit:
		unit, name = Mbit, "mbit"
	case r >= Kbit:
		unit, name = Kbit, "kbit"
	}
	return strconv.FormatFloat(float64(r)/float64(unit), 'f', -1, 64) + name
}
