// Package qdisc holds the queueing disciplines: the order in which a port's
// packets leave, and which of them are dropped. A discipline may be built of
// others. None reads a clock, and none allocates once it is built.
package qdisc

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// MaxBatch is the most frames that one Enqueue or Restore takes.
const MaxBatch = decision.MaxBatch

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

// Qdisc is a queueing discipline.
type Qdisc interface {
	Store
	// Bytes returns the total length of the frames.
	Bytes() int
	// Depth says how far frames must be parsed before they are offered.
	Depth() packet.Depth
	// Enqueue offers from 1 to MaxBatch frames. It may reorder the slice.
	Enqueue(now time.Duration, frames []frame.Frame)
	// Dequeue moves frames that arrived together to out, as far as tokens allows,
	// and returns how many, their length and when they arrived. tokens must be
	// open and out not empty. If it gives none, there are none left.
	Dequeue(now time.Duration, out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, arrived time.Duration)
	// Trim drops at least one frame, if there is one, as overflow. A parent calls
	// it to keep its children within one limit.
	Trim(now time.Duration)
	// Inherit takes over, in constant time, as much of old's state and frames as
	// fits this discipline, which must be empty. The caller moves the other frames.
	Inherit(now time.Duration, old Qdisc)
	// Average returns RED's average, or Len where there is none.
	Average(now time.Duration) float64
	// Rank offers its flows or hosts to busiest, if it isolates them.
	Rank(now time.Duration, busiest *Ranking)
}

// Config describes a discipline.
type Config struct {
	aqm.Params                   // resolved
	Curve      *decision.Decider // shared by all queues; nil unless the algorithm is a curve
	Capacity   int               // the most frames that it must be able to hold
}

// registry lists the disciplines. The first that suits a description is built.
var registry = []struct {
	suits func(aqm.Params) bool
	build func(*Env, Config) Qdisc
}{
	{suitsTins, newCakeTins},
	{suitsFair, newFair},
	{func(aqm.Params) bool { return true }, newFIFO},
}

// New returns an empty discipline.
func New(env *Env, c Config) Qdisc {
	i := 0
	for !registry[i].suits(c.Params) {
		i++
	}
	return registry[i].build(env, c)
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

	Drops  drop.Counts
	Marked uint64

	dropped [MaxBatch]frame.Frame // where frames are gathered to be freed at once
}

// Drop counts frames and frees them.
func (e *Env) Drop(frames []frame.Frame, why drop.Reason) {
	drop.Count(&e.Drops, why, len(frames))
	if e.Observer != nil {
		e.Observer.Dropped(frames, why)
	}
	e.Recycler.Free(frames)
}

func (e *Env) dropOne(f frame.Frame, why drop.Reason) {
	e.dropped[0] = f
	e.Drop(e.dropped[:1], why)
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
