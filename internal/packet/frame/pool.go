package frame

import (
	"sync/atomic"

	"github.com/weir-router/weir/internal/cacheline"
)

// A frame is often freed by another worker than the one that took it. Each
// goroutine has a Cache of free frames, and caches trade full magazines through
// the Pool's lock-free stacks, so a stalled worker holds up no other.
const (
	magazineSize = 256

	// CacheSize is the most free frames that one Cache keeps from the others.
	CacheSize = 3 * magazineSize
)

type magazine struct {
	next   atomic.Uint32 // the magazine below on its stack, plus one
	frames [magazineSize]Frame
}

// stack is a Treiber stack of magazines. The low half is the top's number plus
// one; the high half counts changes, so that a stale compare-and-swap fails.
type stack struct{ top atomic.Uint64 }

func (s *stack) push(all []magazine, i uint32) {
	for {
		old := s.top.Load()
		all[i].next.Store(uint32(old))
		if s.top.CompareAndSwap(old, (old>>32+1)<<32|uint64(i+1)) {
			return
		}
	}
}

func (s *stack) pop(all []magazine) (uint32, bool) {
	for {
		old := s.top.Load()
		top := uint32(old)
		if top == 0 {
			return 0, false
		}
		if s.top.CompareAndSwap(old, (old>>32+1)<<32|uint64(all[top-1].next.Load())) {
			return top - 1, true
		}
	}
}

// Pool is packet memory and the record of which frames are free.
type Pool struct {
	Memory
	magazines   []magazine
	full, empty stack
	caches      []*Cache
}

// NewPool returns a pool of at least frames slots, all free.
func NewPool(frames, slotSize int) (*Pool, error) {
	p := new(Pool)
	if err := p.Resize(frames, slotSize); err != nil {
		return nil, err
	}
	return p, nil
}

// Resize gives the pool new memory, and empties its caches. Every frame must be
// free, and no cache in use. If the new memory cannot be had, nothing changes.
func (p *Pool) Resize(frames, slotSize int) error {
	n := (frames + magazineSize - 1) / magazineSize
	memory, err := Map(n*magazineSize, slotSize)
	if err != nil {
		return err
	}
	if p.Slots() > 0 {
		err = p.Close()
	}
	p.Memory, p.magazines = memory, make([]magazine, n)
	p.full.top.Store(0)
	p.empty.top.Store(0)
	for _, c := range p.caches {
		c.n = 0
	}
	for i := n - 1; i >= 0; i-- {
		for j := range magazineSize {
			p.magazines[i].frames[j] = At(uint64((i*magazineSize+j)*slotSize), 0)
		}
		p.full.push(p.magazines, uint32(i))
	}
	return err
}

// NewCache returns a cache for one goroutine. Calls must not overlap.
func (p *Pool) NewCache() *Cache {
	c := &Cache{pool: p}
	p.caches = append(p.caches, c)
	return c
}

// Audit counts the distinct free frames, and those that were freed more than
// once. No cache may be in use meanwhile.
func (p *Pool) Audit() (free, repeated int) {
	seen := make([]bool, p.slots)
	count := func(frames []Frame) {
		for _, f := range frames {
			if seen[p.Slot(f)] {
				repeated++
			} else {
				free++
			}
			seen[p.Slot(f)] = true
		}
	}
	for top := uint32(p.full.top.Load()); top != 0; top = p.magazines[top-1].next.Load() {
		count(p.magazines[top-1].frames[:])
	}
	for _, c := range p.caches {
		count(c.frames[:c.n])
	}
	return free, repeated
}

// Cache holds one goroutine's free frames. The last freed is the first reused,
// since its memory is likeliest to be in the processor's cache.
type Cache struct {
	_      cacheline.Pad
	pool   *Pool
	n      int
	frames [CacheSize]Frame
	_      cacheline.Pad
}

// Take fills batch with free frames and returns how many it found. A free frame
// lies somewhere in its slot; Memory.Start finds the beginning.
func (c *Cache) Take(batch []Frame) (taken int) {
	for taken < len(batch) && (c.n > 0 || c.refill()) {
		n := min(c.n, len(batch)-taken)
		c.n -= n
		taken += copy(batch[taken:], c.frames[c.n:c.n+n])
	}
	return taken
}

// Free gives frames back.
func (c *Cache) Free(batch []Frame) {
	for len(batch) > 0 {
		if c.n == CacheSize {
			c.spill()
		}
		n := copy(c.frames[c.n:], batch)
		c.n += n
		batch = batch[n:]
	}
}

// FreeOne gives a frame back.
func (c *Cache) FreeOne(f Frame) {
	if c.n == CacheSize {
		c.spill()
	}
	c.frames[c.n] = f
	c.n++
}

func (c *Cache) refill() bool {
	p := c.pool
	i, ok := p.full.pop(p.magazines)
	if ok {
		c.n = copy(c.frames[:], p.magazines[i].frames[:])
		p.empty.push(p.magazines, i)
	}
	return ok
}

// spill always finds an empty magazine: the frames in a full cache came out of
// at least three, and only this cache's frames can be missing from them.
func (c *Cache) spill() {
	p := c.pool
	i, ok := p.empty.pop(p.magazines)
	if !ok {
		panic("frame: more frames freed than were taken")
	}
	c.n -= copy(p.magazines[i].frames[:], c.frames[c.n-magazineSize:])
	p.full.push(p.magazines, i)
}
