// Package bottleneck is what stands in front of a port's transmitter: a managed
// queue, a token bucket and a delay line. It reads no clock, so the same code
// serves live ports and captures in virtual time.
package bottleneck

import (
	"math"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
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
	counters Counters
	ecn      bool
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
	free     func(time.Duration, []frame.Frame)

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
	b.free = func(_ time.Duration, frames []frame.Frame) { recycler.Free(frames) }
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
		if b.device.limit > 0 {
			n, bytes, arrived = b.device.pop(out[total:], &b.tokens)
			b.feedDevice(now)
		} else {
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

func (b *Bottleneck) backlog() int { return b.queue.length() + b.device.len }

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
	b.counters.Drops.LinkDown += uint64(b.Waiting())
	b.queue.drain(b.free)
	b.device.drain(b.free)
	b.delayed.drain(b.free)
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
