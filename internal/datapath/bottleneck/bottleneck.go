// Package bottleneck is what stands in front of a port's transmitter:
//
//	parse ─▶ queueing discipline ─▶ device queue ─▶ token bucket ─▶ impairments ─▶ delay line
//	                              control queue ─┘
//
// It reads no clock, so the same code serves live ports and captures in virtual time.
package bottleneck

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/link"
	"github.com/weir-router/weir/internal/datapath/nat"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// Never is the time of an event that is not coming.
const Never = time.Duration(math.MaxInt64)

// Recycler takes the frames that a bottleneck drops.
type Recycler = qdisc.Recycler

// Observer is told of the packets that a bottleneck drops or marks.
type Observer = qdisc.Observer

// Bottleneck belongs to one goroutine, its owner.
type Bottleneck struct {
	_          cacheline.Pad
	sharedTree atomic.Pointer[tree.Tree] // tree, for other goroutines
	_          cacheline.Pad
	stages
	queued  int        // queue.Len(), which is asked for far more often than it changes
	control qdisc.Line // the machine's own control traffic

	hashSeed uint64 // never changes, so that flows keep their queues
	nat      *nat.Table

	offered, sent, sentBytes uint64
	offeredCost              uint64 // bytes on the link; kept only for curves that are retuned
	sojourn                  Histogram

	env     qdisc.Env
	linkEnv link.Env
	scratch [qdisc.MaxBatch]frame.Frame
	toDelay [qdisc.MaxBatch]frame.Frame
	_       cacheline.Pad
}

// New returns an empty bottleneck. s must be resolved.
func New(s spec.Bottleneck, memory *frame.Memory, recycler Recycler) (*Bottleneck, error) {
	b := &Bottleneck{
		control: qdisc.NewLine(ControlFrames, 0), hashSeed: s.Seed,
		env: qdisc.Env{Memory: memory, Recycler: recycler, Random: decision.Random(s.Seed)},
	}
	b.linkEnv = link.Env{Queue: &b.env, Editor: link.NewPoolEditor(memory, recycler)}
	var err error
	b.stages, err = newStages(s, Holding{}, &b.env, &b.linkEnv)
	if err != nil {
		return nil, err
	}
	return b, nil
}

// Observe sets the observer, or with nil removes it.
func (b *Bottleneck) Observe(o Observer) { b.env.Observer = o }

// UseNAT sets the table in which host isolation and the tree look up translated flows, or with
// nil removes it.
func (b *Bottleneck) UseNAT(t *nat.Table) {
	b.nat = t
	if b.tree != nil {
		b.tree.UseNAT(t)
	}
}

// Enqueue offers frames that arrived together. It may reorder the slice.
func (b *Bottleneck) Enqueue(now time.Duration, frames []frame.Frame) {
	if !b.busy() {
		b.tokens.Fill(now, false)
	}
	b.offered += uint64(len(frames))
	for len(frames) > 0 {
		batch := frames[:min(len(frames), qdisc.MaxBatch)]
		frames = frames[len(batch):]
		if b.tree != nil {
			b.admit(now, batch, tree.Matches{})
			continue
		}
		if b.bypassable != nil && b.bypass(now, batch) {
			continue
		}
		if b.depth != packet.Unparsed {
			b.parse(batch)
		}
		if b.tuner != nil {
			b.offeredCost += uint64(b.tokens.TotalCost(batch, frame.TotalLen(batch)))
		}
		b.queue.Enqueue(now, batch)
		b.queued = b.queue.Len()
		if b.device.Room() > 0 {
			b.feedDevice(now)
		}
	}
}

// parse fills the side array as far as the stages read it.
func (b *Bottleneck) parse(frames []frame.Frame) {
	if b.depth == packet.Unparsed {
		return
	}
	packet.Parse(b.env.Memory, frames, b.depth, b.hashSeed)
	if b.depth == packet.Hosts && b.nat != nil {
		b.nat.Resolve(b.env.Memory, frames)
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
	if b.tree != nil {
		b.feedDevice(now)
	}
	for total < len(out) && b.tokens.Open() {
		var n, bytes int
		var arrived time.Duration
		switch {
		case b.control.Len() > 0:
			n, bytes, arrived = b.control.Pop(out[total:], &b.tokens)
		case b.device.Len() > 0:
			n, bytes, arrived = b.device.Pop(out[total:], &b.tokens)
			b.feedDevice(now)
		case b.tree != nil:
			n, bytes = b.serveTree(now, out[total:])
			total, totalBytes = total+n, totalBytes+bytes
			if n > 0 {
				continue
			}
		default:
			n, bytes, arrived = b.queue.Dequeue(now, out[total:], &b.tokens)
			b.queued = b.queue.Len()
		}
		if n == 0 {
			break
		}
		b.sojourn.add(now-arrived, n)
		total, totalBytes = total+n, totalBytes+bytes
	}
	return total, totalBytes
}

// feedDevice keeps the device queue full.
func (b *Bottleneck) feedDevice(now time.Duration) {
	for b.device.Room() > 0 && b.queued > 0 {
		n, bytes, arrived := b.queue.Dequeue(now, b.scratch[:min(len(b.scratch), b.device.Room())], &b.unshaped)
		b.queued = b.queue.Len()
		if n == 0 { // a tree holds the rest back
			return
		}
		b.device.Push(arrived, b.scratch[:n], bytes)
	}
}

// backlog returns how many frames are before the token bucket.
func (b *Bottleneck) backlog() int { return b.queued + b.device.Len() + b.control.Len() }

// Waiting returns how many frames the bottleneck holds.
func (b *Bottleneck) Waiting() int { return b.backlog() + b.delayed.Len() }

// Next returns when Dequeue will next have something to do, or Never.
func (b *Bottleneck) Next() time.Duration {
	next := Never
	if b.backlog() > 0 && (b.delay == 0 && b.link == nil || b.delayed.Room() > 0) {
		next = b.tokens.OpensAt()
		if !b.busy() {
			next = max(next, b.tree.Next())
		}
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
	fifo, ok := b.queue.(*qdisc.FIFO) // as a port with no rate always has
	if !ok || b.tokens.Shapes() {
		return
	}
	b.control.DropBefore(&b.env, arrivedBefore)
	b.device.DropBefore(&b.env, arrivedBefore)
	fifo.DropBefore(&b.env, arrivedBefore)
	b.queued = fifo.Len()
}
