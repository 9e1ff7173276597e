// Package bottleneck is what stands in front of a port's transmitter: a managed
// queue, a token bucket and a delay line. It reads no clock, so the same code
// serves live ports and captures in virtual time.
package bottleneck

import (
	"math"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// Never is the time of an event that is not coming.
const Never = time.Duration(math.MaxInt64)

// Recycler takes the frames that a bottleneck drops.
type Recycler interface{ Free([]frame.Frame) }

// queue is a discipline: it holds packets and decides their fate.
type queue interface {
	// enqueue offers from 1 to aqm.MaxBatch frames. It may reorder the slice.
	enqueue(now time.Duration, frames []frame.Frame)
	// dequeue moves frames that arrived together to out, as far as tokens
	// allows, and returns how many, their length and when they arrived.
	dequeue(now time.Duration, out []frame.Frame, tokens *bucket) (n, bytes int, arrived time.Duration)
	// drain empties the queue into take, keeping each flow's order.
	drain(take func(arrived time.Duration, frames []frame.Frame))
	// restore adds a frame that was accepted earlier, even past the limit.
	restore(arrived time.Duration, f frame.Frame)
	length() int
}

// shared is what the stages of a bottleneck have in common.
type shared struct {
	memory   *frame.Memory
	recycler Recycler
	observer Observer
	counters Counters
	ecn      bool
}

// Observer is told of the packets that a bottleneck drops or marks, by the
// bottleneck's owner. It must not keep the frames.
type Observer interface {
	// Dropped is called before the frames are freed.
	Dropped(frames []frame.Frame, why drop.Reason)
	// Marked is called after the mark is written.
	Marked(f frame.Frame)
}

// Observe sets the observer, or with nil removes it.
func (b *Bottleneck) Observe(o Observer) { b.observer = o }

func (s *shared) drop(frames []frame.Frame, why drop.Reason) {
	drop.Count(&s.counters.Drops, why, len(frames))
	if s.observer != nil {
		s.observer.Dropped(frames, why)
	}
	s.recycler.Free(frames)
}

func (s *shared) mark(f frame.Frame) {
	packet.FindIP(s.memory.Headers(f)).MarkCE()
	s.counters.Marked++
	if s.observer != nil {
		s.observer.Marked(f)
	}
}

// Bottleneck belongs to one goroutine, its owner.
type Bottleneck struct {
	_ cacheline.Pad
	shared
	queue    queue
	red      *aqm.RED // nil unless the algorithm is a curve
	device   line     // stamped with arrival times
	tokens   bucket
	delay    time.Duration
	delayed  line // stamped with the times at which frames are due
	unshaped bucket
	offered  uint64 // bytes, with overhead; kept only for curves that are retuned
	retuned  bool
	control  line   // the machine's own control traffic
	policer  bucket // bounds its share

	toDevice, toDelay [aqm.MaxBatch]frame.Frame
	_                 cacheline.Pad
}

// New returns an empty bottleneck. s must be resolved.
func New(s spec.Bottleneck, memory *frame.Memory, recycler Recycler) (*Bottleneck, error) {
	return Successor(s, Holding{}, memory, recycler)
}

// Successor is New with the storage to Adopt a bottleneck that holds up to old.
func Successor(s spec.Bottleneck, old Holding, memory *frame.Memory, recycler Recycler) (*Bottleneck, error) {
	b := &Bottleneck{
		shared: shared{memory: memory, recycler: recycler, ecn: s.ECN},
		device: newLine(s.DeviceQueue, 0), tokens: newBucket(s), delay: s.Delay, delayed: newLine(s.DelayLimit, old.Delayed),
	}
	b.control, b.policer = newLine(ControlFrames, 0), newControlPolicer(s)
	switch s.Algorithm {
	case aqm.DropTail:
		b.queue = &fifo{shared: &b.shared, line: newLine(s.Limit, old.Queued)}
	case aqm.PIEQueue:
		b.queue = &fifo{shared: &b.shared, line: newLine(s.Limit, old.Queued), pie: aqm.NewPIE(s.Params)}
	case aqm.CoDelQueue, aqm.FQCoDelQueue:
		b.queue = newFlowQueue(&b.shared, s.Params, old.Queued)
	default:
		var err error
		if b.red, err = aqm.NewRED(s.Params); err != nil {
			return nil, err
		}
		b.retuned = b.red.RetunePeriod() > 0
		b.queue = &fifo{shared: &b.shared, line: newLine(s.Limit, old.Queued), red: b.red}
	}
	return b, nil
}

// Enqueue offers frames that arrived together. It may reorder the slice.
func (b *Bottleneck) Enqueue(now time.Duration, frames []frame.Frame) {
	if b.backlog() == 0 {
		b.tokens.fill(now, b.tokens.burst)
	}
	b.counters.Offered += uint64(len(frames))
	if b.retuned {
		b.offered += uint64(int64(frame.TotalLen(frames)) + int64(len(frames))*b.tokens.overhead)
	}
	for len(frames) > 0 {
		n := min(len(frames), aqm.MaxBatch)
		b.queue.enqueue(now, frames[:n])
		frames = frames[n:]
		b.feedDevice(now)
	}
}

// Dequeue moves the frames that may be transmitted now to out, and returns how
// many there are.
func (b *Bottleneck) Dequeue(now time.Duration, out []frame.Frame) (n int) {
	for n < len(out) && b.delayed.len > 0 && b.delayed.front.at <= now {
		frames, bytes, _ := b.delayed.pop(out[n:], &b.unshaped)
		n += frames
		b.counters.SentBytes += uint64(bytes)
	}
	if b.delay == 0 { // all that a predecessor delayed is due, so none is overtaken
		frames, bytes := b.shape(now, out[n:])
		n += frames
		b.counters.SentBytes += uint64(bytes)
	}
	b.counters.Sent += uint64(n)
	for b.delay > 0 {
		shaped, _ := b.shape(now, b.toDelay[:min(len(b.toDelay), b.delayed.room())])
		if shaped == 0 {
			break
		}
		b.delayed.push(now+b.delay, b.toDelay[:shaped])
	}
	return n
}

// shape moves frames through the token bucket.
func (b *Bottleneck) shape(now time.Duration, out []frame.Frame) (total, totalBytes int) {
	if b.backlog() == 0 {
		return 0, 0
	}
	b.tokens.fill(now, b.tokens.backlog)
	for total < len(out) && b.tokens.open() {
		var n, bytes int
		var arrived time.Duration
		switch {
		case b.control.len > 0:
			n, bytes, arrived = b.control.pop(out[total:], &b.tokens)
		case b.device.limit > 0:
			n, bytes, arrived = b.device.pop(out[total:], &b.tokens)
			b.feedDevice(now)
		default:
			n, bytes, arrived = b.queue.dequeue(now, out[total:], &b.tokens)
		}
		if n == 0 {
			break
		}
		b.counters.Waits.add(now-arrived, n)
		total, totalBytes = total+n, totalBytes+bytes
	}
	return total, totalBytes
}

// feedDevice keeps the device queue full.
func (b *Bottleneck) feedDevice(now time.Duration) {
	for b.device.room() > 0 && b.queue.length() > 0 {
		n, _, arrived := b.queue.dequeue(now, b.toDevice[:min(len(b.toDevice), b.device.room())], &b.unshaped)
		b.device.push(arrived, b.toDevice[:n])
	}
}

func (b *Bottleneck) backlog() int { return b.queue.length() + b.device.len + b.control.len }

// Waiting returns how many frames the bottleneck holds.
func (b *Bottleneck) Waiting() int { return b.backlog() + b.delayed.len }

// Next returns when Dequeue will next have something to do, or Never.
func (b *Bottleneck) Next() time.Duration {
	next := Never
	if b.backlog() > 0 && (b.delay == 0 || b.delayed.room() > 0) {
		next = b.tokens.opensAt()
	}
	if b.delayed.len > 0 {
		next = min(next, b.delayed.front.at)
	}
	return next
}

// Discard frees everything that is waiting, and counts it.
func (b *Bottleneck) Discard() {
	free := func(_ time.Duration, frames []frame.Frame) { b.drop(frames, drop.For.LinkDown) }
	b.control.drain(free)
	b.queue.drain(free)
	b.device.drain(free)
	b.delayed.drain(free)
}

// DropStale bounds an unshaped port's queue in time: it drops, as overflow, the
// queued packets that arrived before a time. On a shaped port it does nothing.
func (b *Bottleneck) DropStale(arrivedBefore time.Duration) {
	q, ok := b.queue.(*fifo)
	if !ok || b.tokens.rate > 0 {
		return
	}
	for _, l := range [...]*line{&b.control, &b.device, &q.line} {
		for l.len > 0 && l.front.at < arrivedBefore {
			n, _, _ := l.pop(b.toDevice[:], &b.unshaped)
			b.drop(b.toDevice[:n], drop.For.Overflow)
		}
	}
	b.feedDevice(arrivedBefore)
}

// RetunePeriod returns how often Retune should be called, or 0 for never.
func (b *Bottleneck) RetunePeriod() time.Duration {
	if b.red == nil {
		return 0
	}
	return b.red.RetunePeriod()
}

// Retune renews a curve that depends on load or adapts. It may run in any
// goroutine; asOwner must run its argument as the owner, with the time.
func (b *Bottleneck) Retune(asOwner func(func(now time.Duration))) error {
	return b.red.Retune(func(use func(aqm.Sample)) {
		asOwner(func(now time.Duration) {
			use(aqm.Sample{Now: now, Queue: b.queue.length(), Offered: b.offered})
		})
	})
}
