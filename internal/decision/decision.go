// Package decision is the packet path's half of each algorithm: RED, CoDel, PIE
// and COBALT. It never sees a packet. Callers pass lengths and times, and get
// verdicts back.
//
// Each algorithm has a profile, which is immutable and which any number of queues
// share, and a state of under a cache line for each queue. Package aqm has the
// parameters and the curves, and wraps these types for other programs.
package decision

import (
	"math/bits"
	"time"
)

// MaxBatch is the most packets that one decision covers.
const MaxBatch = 64

// Mask has one bit for each packet of a batch; bit 0 is the first to arrive.
type Mask uint64

// Count returns how many packets are in the mask.
func (m Mask) Count() int { return bits.OnesCount64(uint64(m)) }

// firstPackets is the mask of a whole batch of n, for n from 1 to MaxBatch.
func firstPackets(n int) Mask { return ^Mask(0) >> (uint(MaxBatch-n) & 63) }

// Batch describes packets that arrive together.
type Batch struct {
	Now     time.Duration
	Packets int  // from 1 to MaxBatch
	Queue   int  // packets waiting ahead of the first; each one accepted adds to it
	ECT     Mask // packets that can carry a congestion mark
}

// Verdicts gives the fate of a batch. A packet is in at most one mask; one that
// is in none joins the queue unchanged.
type Verdicts struct{ Early, Forced, Overflow, Marked Mask }

// Dropped returns the packets that do not join the queue.
func (v Verdicts) Dropped() Mask { return v.Early | v.Forced | v.Overflow }

// TailDrop returns the verdicts of a queue that drops only when it is full.
func TailDrop(b Batch, limit int) Verdicts {
	return Verdicts{Overflow: firstPackets(b.Packets) & (^Mask(0) << uint(max(limit-b.Queue, 0)))}
}

// Verdict is the fate of one packet.
type Verdict uint8

// The verdicts on one packet.
const (
	Pass   Verdict = iota
	Signal         // marked if it can be, and otherwise dropped early
	Early          // dropped early, even if it could be marked
	Forced         // dropped because RED's average is past the curve's upper end
)
