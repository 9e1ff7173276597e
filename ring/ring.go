// Package ring provides a bounded, lock-free queue between one producer and
// one consumer. Elements move in batches, so the two threads exchange a cache
// line once per batch and not once per element.
package ring

import (
	"math/bits"

	"github.com/weir-router/weir/internal/cacheline"
)

// Ring is a first-in, first-out queue. At any time one goroutine may produce
// (Push, Free) and one may consume (Pop, Peek, Discard).
//
// A slot keeps its value until it is overwritten, so a ring of pointers keeps
// what they point to alive.
type Ring[T any] struct {
	slots      []T  // a power of two long; indices run freely and are masked on use
	vectorCopy bool // batches move by copyForward and copyBackward

	_    cacheline.Pad
	tail index // written by the producer
	_    cacheline.Pad
	head index // written by the consumer
	_    cacheline.Pad

	// Each side works from a private copy of the other's index, and reads the
	// shared one only when the copy says that the batch does not fit.
	producer struct{ tail, head uint64 }
	_        cacheline.Pad
	consumer struct {
		head, tail uint64
		caughtUp   bool // set when the ring is found empty, and cleared when it is found full
	}
	_ cacheline.Pad
}

// New returns an empty ring that holds capacity elements, rounded up to a
// power of two. It panics if capacity is less than 1.
func New[T any](capacity int) *Ring[T] {
	if capacity < 1 {
		panic("ring: capacity must be at least 1")
	}
	return &Ring[T]{slots: make([]T, 1<<bits.Len(uint(capacity-1))), vectorCopy: hasVectorCopy && isWord[T]()}
}

// Cap returns how many elements the ring holds when full.
func (r *Ring[T]) Cap() int { return len(r.slots) }

// Len returns how many elements are waiting. Any goroutine may call it; while
// the ring is in use the answer may already be out of date.
func (r *Ring[T]) Len() int {
	head := r.head.acquire() // first, so that the difference cannot be negative
	return min(int(r.tail.acquire()-head), len(r.slots))
}

// Free returns how many elements the next Push is certain to take.
func (r *Ring[T]) Free() int {
	r.producer.head = r.head.acquire()
	return len(r.slots) - int(r.producer.tail-r.producer.head)
}

// Push appends as much of batch as fits and returns how many elements it took.
func (r *Ring[T]) Push(batch []T) int {
	tail, size := r.producer.tail, uint64(len(r.slots))
	if size-(tail-r.producer.head) < uint64(len(batch)) {
		r.producer.head = r.head.acquire() // pairs with the release in Pop and Discard
		batch = batch[:min(size-(tail-r.producer.head), uint64(len(batch)))]
		if len(batch) == 0 {
			return 0
		}
	}
	run := r.slots[tail&(size-1):] // the slots up to where the storage wraps
	if r.vectorCopy && len(run) >= len(batch) {
		// Prefetch only slots that are free, so as to take no line from the consumer.
		ahead := run
		if tail+prefetchDistance+uint64(len(batch))-r.producer.head <= size {
			ahead = r.slots[(tail+prefetchDistance)&(size-1):]
		}
		raceCopy(words(run), words(batch), len(batch))
		copyForward(words(run), words(batch), words(ahead), len(batch))
	} else {
		n := copy(run, batch)
		if n < len(batch) {
			copy(r.slots, batch[n:])
		}
	}
	tail += uint64(len(batch))
	r.producer.tail = tail
	r.tail.release(tail)
	return len(batch)
}

// Pop moves the oldest elements into batch and returns how many it moved.
func (r *Ring[T]) Pop(batch []T) int {
	head := r.consumer.head
	if r.consumer.tail-head < uint64(len(batch)) {
		r.consumer.tail = r.tail.acquire() // pairs with the release in Push
		waiting := r.consumer.tail - head
		if waiting == 0 {
			r.consumer.caughtUp = true
			return 0
		}
		if waiting == uint64(len(r.slots)) {
			r.consumer.caughtUp = false
		}
		batch = batch[:min(waiting, uint64(len(batch)))]
	}
	run := r.slots[head&uint64(len(r.slots)-1):]
	if r.vectorCopy && len(run) >= len(batch) {
		raceCopy(words(batch), words(run), len(batch))
		if r.consumer.caughtUp {
			copyBackward(words(batch), words(run), len(batch))
		} else { // far behind the producer, where the hardware prefetcher helps
			copyForward(words(batch), words(run), words(batch), len(batch))
		}
	} else {
		n := copy(batch, run)
		if n < len(batch) {
			copy(batch[n:], r.slots)
		}
	}
	head += uint64(len(batch))
	r.consumer.head = head
	r.head.release(head)
	return len(batch)
}

// Peek returns up to limit of the oldest elements without removing them. The
// slice points into the ring and is valid until the next Pop or Discard. It
// stops where the storage wraps, but is empty only if the ring is.
func (r *Ring[T]) Peek(limit int) []T {
	head := r.consumer.head
	if r.consumer.tail-head < uint64(limit) {
		r.consumer.tail = r.tail.acquire() // pairs with the release in Push
	}
	run := r.slots[head&uint64(len(r.slots)-1):]
	return run[:min(len(run), limit, int(r.consumer.tail-head))]
}

// Discard removes the n oldest elements, which Peek must have shown.
func (r *Ring[T]) Discard(n int) {
	if uint64(n) > r.consumer.tail-r.consumer.head {
		panic("ring: Discard of elements that Peek has not shown")
	}
	r.consumer.head += uint64(n)
	r.head.release(r.consumer.head)
}
