// Package bottleneck is what stands in front of a port's transmitter:
//
//	queue ─▶ device queue ─▶ token bucket ─▶ impairments ─▶ delay line
//	        control queue ─┘
//
// The queue is a ring or a tree. A bottleneck admits frames, serves them, and says when it
// is next due. It reads no clock, so the same code runs live ports and virtual time.
package bottleneck

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/link"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// Never is the time of an event that is not coming.
const Never = shaper.Never

type (
	// Recycler takes the frames that a bottleneck drops.
	Recycler = qdisc.Recycler
	// Observer is told of the packets that a bottleneck drops or marks.
	Observer = qdisc.Observer
	// Subscribers says whose circuits a bottleneck holds to their plans. In the zero value there are none.
	Subscribers = tree.Subscribers
)

// Bottleneck belongs to one goroutine, its owner.
type Bottleneck struct {
	_          cacheline.Pad
	sharedTree atomic.Pointer[tree.Tree] // the queue, if that is a tree, for other goroutines
	_          cacheline.Pad
	stages
	queued  int             // queue.Len(), which is asked for far more often than it changes
	control qdisc.TimedRing // the machine's own control traffic
	owed    int             // under ingress, the dropped bytes that have yet to be charged

	hashSeed uint64 // never changes, so that flows keep their queues

	offered, sent, sentBytes uint64
	sojourn                  Histogram

	env     qdisc.Env
	linkEnv link.Env
	scratch [qdisc.MaxBatch]frame.Frame
	toDelay [qdisc.MaxBatch]frame.Frame
	_       cacheline.Pad
}

// New returns an empty bottleneck. s must be resolved, and have a rate if there are subscribers.
func New(s spec.Bottleneck, who Subscribers, memory *frame.Memory, recycler Recycler) (*Bottleneck, error) {
	b := &Bottleneck{
		control: qdisc.NewTimedRing(ControlFrames, 0), hashSeed: s.Seed,
		env: qdisc.Env{Memory: memory, Recycler: recycler, Random: decision.NewRandom(s.Seed)},
	}
	b.linkEnv = link.Env{Queue: &b.env, Editor: link.NewPoolEditor(memory, recycler)}
	first, err := b.Prepare(s, who, Holding{})
	if err != nil {
		return nil, err
	}
	b.stages = first.stages
	b.sharedTree.Store(b.tree)
	return b, nil
}

// Observe sets the observer, or with nil removes it.
func (b *Bottleneck) Observe(o Observer) { b.env.Observer = o }

// Tree returns the queue if it is a tree, and otherwise nil. Any goroutine may call it.
func (b *Bottleneck) Tree() *tree.Tree { return b.sharedTree.Load() }

// Enqueue offers frames that arrived together. It may reorder the slice.
func (b *Bottleneck) Enqueue(now time.Duration, frames []frame.Frame) {
	for batch := range slices.Chunk(frames, qdisc.MaxBatch) {
		b.Admit(now, batch, false, 0)
	}
}

// Admit is Enqueue for up to a batch of frames, whose caller could transmit room of them at once.
// It returns those that need not wait, which count as sent; the slice is valid until the next
// call. classified says that the frames were given to the Tree's Classify, if there was one.
func (b *Bottleneck) Admit(now time.Duration, frames []frame.Frame, classified bool, room int) (passed []frame.Frame) {
	if len(frames) == 0 {
		return nil
	}
	if b.busy() {
		room = 0
	} else {
		b.tokens.Fill(now, false)
	}
	if !b.direct || b.delayed.Len() > 0 {
		room = 0
	}
	b.offered += uint64(len(frames))
	if b.tree == nil || b.tuning != nil {
		b.parse(frames)
	}
	if b.tuning != nil {
		b.tuning.offered += uint64(b.tokens.TotalCost(frames, frame.TotalLen(frames)))
	}
	var bytes int
	if classified && b.tree != nil {
		passed, bytes = b.tree.AdmitClassified(now, frames, &b.tokens, room)
	} else {
		passed, bytes = b.queue.Admit(now, frames, &b.tokens, room)
	}
	b.sent, b.sentBytes, b.queued = b.sent+uint64(len(passed)), b.sentBytes+uint64(bytes), b.queue.Len()
	b.sojourn.Counts[0] += uint64(len(passed))
	if b.device.Room() > 0 {
		b.feedDevice(now)
	}
	return passed
}

// parse fills the side array as far as the framing reads it. A tree does its own parsing.
func (b *Bottleneck) parse(frames []frame.Frame) {
	if b.depth != packet.Unparsed {
		packet.Parse(b.env.Memory, frames, b.depth, b.hashSeed)
	}
}

// Dequeue moves the frames that may be transmitted now to out, and returns how
// many there are.
func (b *Bottleneck) Dequeue(now time.Duration, out []frame.Frame) (n int) {
	if b.link != nil {
		return b.dequeueImpaired(now, out)
	}
	if b.delay > 0 {
		n = b.release(now-b.delay, out)
	} else {
		if b.delayed.Len() > 0 { // all that an earlier delay holds goes first, so none is overtaken
			n = b.release(Never, out)
		}
		frames, bytes := b.shape(now, out[n:])
		n += frames
		b.sentBytes += uint64(bytes)
	}
	b.sent += uint64(n)
	for b.delay > 0 {
		shaped, bytes := b.shape(now, b.toDelay[:min(len(b.toDelay), b.delayed.Room())])
		if shaped == 0 {
			break
		}
		b.delayed.Push(now, b.toDelay[:shaped], bytes)
	}
	return n
}

// release moves the frames that are stamped up to a time from the delay line to out.
func (b *Bottleneck) release(upTo time.Duration, out []frame.Frame) (n int) {
	for n < len(out) && b.delayed.Len() > 0 && b.delayed.Oldest() <= upTo {
		frames, bytes, _ := b.delayed.Pop(out[n:], nil)
		n += frames
		b.sentBytes += uint64(bytes)
	}
	return n
}

// shape moves frames through the token bucket.
func (b *Bottleneck) shape(now time.Duration, out []frame.Frame) (total, totalBytes int) {
	if b.backlog() == 0 {
		return 0, 0
	}
	b.tokens.Fill(now, b.busy())
	for total < len(out) && b.tokens.Open() {
		b.feedDevice(now)
		var n, bytes int
		var one [1]time.Duration
		arrived := one[:]
		switch {
		case b.control.Len() > 0:
			n, bytes, one[0] = b.control.Pop(out[total:], &b.tokens)
		case b.device.Len() > 0:
			n, bytes, one[0] = b.device.Pop(out[total:], &b.tokens)
		case b.device.Room() == 0: // there is no device queue
			n, bytes, arrived = b.queue.Serve(now, out[total:], &b.tokens)
			b.queued = b.queue.Len()
		}
		if n == 0 {
			break
		}
		b.sojourn.add(now, arrived, n)
		total, totalBytes = total+n, totalBytes+bytes
		if b.mostOwed > 0 {
			b.chargeDrops(bytes)
		}
	}
	b.feedDevice(now)
	if b.wash {
		for _, f := range out[:total] {
			packet.FindIPInHead(b.env.Memory, f).ClearDSCP()
		}
	}
	return total, totalBytes
}

// chargeDrops follows some bytes that were sent behind the real bottleneck, where what was
// dropped has used the link too. As in Linux's CAKE, two thirds of the rate always get through.
func (b *Bottleneck) chargeDrops(sent int) {
	b.owed, b.env.RefusedBytes = min(b.owed+b.env.RefusedBytes, b.mostOwed), 0
	paid := min(b.owed, sent/2)
	b.tokens.Pay(paid)
	b.owed -= paid
}

// feedDevice keeps the device queue full, as far as the queue lets frames go.
func (b *Bottleneck) feedDevice(now time.Duration) {
	for b.device.Room() > 0 && b.queued > 0 {
		n, bytes, arrived := b.queue.Serve(now, b.scratch[:1], &b.unshaped)
		if b.queued = b.queue.Len(); n == 0 {
			return
		}
		b.device.Push(arrived[0], b.scratch[:1], bytes)
	}
}

// backlog returns how many frames are before the token bucket.
func (b *Bottleneck) backlog() int { return b.queued + b.device.Len() + b.control.Len() }

// readyAt returns when a frame will next wait only for the token bucket, or 0 if one does.
func (b *Bottleneck) readyAt() time.Duration {
	switch {
	case b.backlog() > b.queued:
		return 0
	case b.queued == 0:
		return Never
	}
	return b.queue.Next()
}

func (b *Bottleneck) busy() bool { return b.readyAt() == 0 }

// Waiting returns how many frames the bottleneck holds.
func (b *Bottleneck) Waiting() int { return b.backlog() + b.delayed.Len() }

// Next returns when Dequeue will next have something to do, or Never.
func (b *Bottleneck) Next() time.Duration {
	next := Never
	if b.backlog() > 0 && (b.delay == 0 && b.link == nil || b.delayed.Room() > 0) {
		next = max(b.tokens.OpensAt(), b.readyAt())
	}
	if b.delayed.Len() > 0 {
		next = min(next, b.delayed.Oldest()+b.delay)
	}
	return next
}

// Discard frees everything that is waiting, and counts it.
func (b *Bottleneck) Discard() {
	for _, s := range [...]qdisc.Store{&b.control, b.store, &b.device, &b.delayed} {
		for s.Len() > 0 {
			n, _ := s.Remove(b.scratch[:])
			b.env.Drop(b.scratch[:n], drop.For.LinkDown)
		}
	}
	b.queued = 0
}

// DropStale bounds an unshaped port's queue in time: it drops, as overflow, the
// queued packets that arrived before a time. On a shaped port it does nothing.
func (b *Bottleneck) DropStale(arrivedBefore time.Duration) {
	if b.tokens.Shapes() {
		return
	}
	b.control.DropBefore(&b.env, arrivedBefore)
	b.device.DropBefore(&b.env, arrivedBefore)
	b.fifo.DropBefore(&b.env, arrivedBefore) // as a port with no rate always has
	b.queued = b.fifo.Len()
}
