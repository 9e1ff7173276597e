// Package qdisc holds the queues in which packets wait, and carries out their algorithms'
// verdicts. Nothing here reads a clock, or allocates once it is built.
//
// There are two kinds. A [FIFO] is a port's single queue under a curve or none: a ring, in which
// packets are decided and moved a batch at a time. Every other queue is one of some [Leaves],
// whether it is a whole port's or one circuit's:
//
//	leaf ─▶ tin, by DSCP ─▶ flow, by hash ─▶ packets, linked through the side array
//
// A leaf that isolates nothing has just one flow, its own. The others borrow flows from a
// table that all leaves share. Each flow has an algorithm's state. Within a tin the flows take
// turns, those that have built no queue first, and a host's flows may split one share. A tin
// has priority up to its part of the rate. These are the principles of FQ-CoDel (RFC 8290)
// and of CAKE ("Piece of CAKE" by Høiland-Jørgensen, Täht and Morton).
//
// The work for a packet is bounded whatever the traffic: nothing searches a table or a list.
package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	// MaxBatch is the most frames that a queue is given, or gives, at once.
	MaxBatch = 256

	// FullFrame is an Ethernet frame at the usual MTU.
	FullFrame = 1514
)

// Store holds frames, each with its time of arrival.
type Store interface {
	// Len returns how many frames there are.
	Len() int
	// Remove moves at least one frame to out, unless there are none. The frames
	// arrived together, and each flow's come in order. No algorithm has a say.
	Remove(out []frame.Frame) (n int, arrived time.Duration)
	// Restore adds frames that were accepted earlier, even past the limit.
	Restore(arrived time.Duration, frames []frame.Frame)
}

// Recycler takes the frames that are dropped.
type Recycler interface{ Free([]frame.Frame) }

// Observer is told of the packets that are dropped or marked, by the queue's
// owner. It must not keep the frames.
type Observer interface {
	// Dropped is called before the frames are freed.
	Dropped(frames []frame.Frame, why drop.Reason)
	// Marked is called after the mark is written.
	Marked(f frame.Frame)
}

// Env is what all the queues of one port share. It outlives their changes.
type Env struct {
	Memory   *frame.Memory
	Recycler Recycler
	Observer Observer // may be nil
	Random   decision.Random

	Drops        drop.Counts
	Marked       uint64
	RefusedBytes int // the length of what the queues have dropped; its reader resets it

	refused int // how many of dropped wait for Flush
	dropped [MaxBatch]frame.Frame
}

// Drop counts frames and frees them.
func (e *Env) Drop(frames []frame.Frame, why drop.Reason) {
	drop.Count(&e.Drops, why, len(frames))
	if e.Observer != nil {
		e.Observer.Dropped(frames, why)
	}
	e.Recycler.Free(frames)
}

// refuse drops a frame for a queue. Flush must follow.
func (e *Env) refuse(f frame.Frame, why drop.Reason) {
	if e.refused == len(e.dropped) {
		e.Flush()
	}
	drop.Count(&e.Drops, why, 1)
	e.RefusedBytes += f.Len()
	e.dropped[e.refused] = f
	e.refused++
	if e.Observer != nil {
		e.Observer.Dropped(e.dropped[e.refused-1:e.refused], why)
	}
}

// Flush frees the frames that the queues have dropped.
func (e *Env) Flush() {
	if e.refused > 0 {
		e.Recycler.Free(e.dropped[:e.refused])
		e.refused = 0
	}
}

// mark sets CE in a parsed frame.
func (e *Env) mark(f frame.Frame) {
	packet.Parsed(e.Memory, f).MarkCE()
	e.Memory.Meta(f).TOS |= 3
	e.Marked++
	if e.Observer != nil {
		e.Observer.Marked(f)
	}
}
