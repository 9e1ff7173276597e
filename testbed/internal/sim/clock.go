package sim

import (
	"container/heap"
	"time"
)

// timer calls a function at a time. It can be moved, and costs nothing to set again.
type timer struct {
	fire  func()
	at    time.Duration
	order uint64 // timers that are due together fire in the order in which they were set
	place int    // in the heap, from 1; 0 if it is not set
}

func (t *timer) isSet() bool { return t.place > 0 }

// clock is virtual time.
type clock struct {
	now    time.Duration
	timers timers
	serial uint64
}

func (c *clock) set(t *timer, at time.Duration) {
	c.serial++
	t.at, t.order = max(at, c.now), c.serial
	if t.isSet() {
		heap.Fix(&c.timers, t.place-1)
	} else {
		heap.Push(&c.timers, t)
	}
}

func (c *clock) stop(t *timer) {
	if t.isSet() {
		heap.Remove(&c.timers, t.place-1)
	}
}

// at calls fire once.
func (c *clock) at(at time.Duration, fire func()) { c.set(&timer{fire: fire}, at) }

// repeat calls step at a time, and again at each time that it returns, until a stop.
func (c *clock) repeat(first, stop time.Duration, step func() (next time.Duration)) {
	t := new(timer)
	t.fire = func() {
		if c.now < stop {
			c.set(t, step())
		}
	}
	c.set(t, first)
}

// runUntil fires the timers that are due before a time.
func (c *clock) runUntil(end time.Duration) {
	for len(c.timers) > 0 && c.timers[0].at < end {
		t := c.timers[0]
		c.stop(t)
		c.now = t.at
		t.fire()
	}
	c.now = end
}

// timers is a heap, with the earliest on top.
type timers []*timer

func (h timers) Len() int { return len(h) }

func (h timers) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}

func (h timers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].place, h[j].place = i+1, j+1
}

func (h *timers) Push(item any) {
	t, _ := item.(*timer)
	*h = append(*h, t)
	t.place = len(*h)
}

func (h *timers) Pop() any {
	t := (*h)[len(*h)-1]
	*h, t.place = (*h)[:len(*h)-1], 0
	return t
}
