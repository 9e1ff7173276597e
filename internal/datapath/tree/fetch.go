package tree

import (
	"unsafe"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet/frame"
)

// These loops only read. They are so short that their cache misses overlap, where those
// of the work that follows would come one after another. Each stage reads what the one
// before has fetched the address of.

// lookAhead is how many tickets of a list are fetched at once.
const lookAhead = 16

func (t *Tree) fetchClasses(slots []fib.Value) {
	var sum uint64
	classes := &t.classes
	for _, s := range slots {
		c := &classes[s]
		sum += uint64(c.parent) + c.Drops
	}
	t.fetched = sum
}

// fetchQueues fetches what some parsed frames will be linked to.
func (t *Tree) fetchQueues(frames []frame.Frame, slots []fib.Value) {
	var sum uint64
	classes, memory := &t.classes, *t.memory
	for _, s := range slots {
		sum += uint64(memory.Meta(classes[s].Tail()).Next)
	}
	t.fetched = sum
	if pool := t.leaves.Pool; pool != nil {
		for i, s := range slots {
			if p := t.profiles[classes[s].profile]; p.Pooled() {
				pool.Expect(&classes[s].Leaf, memory.Meta(frames[i]), p, slot(s))
			}
		}
		pool.Fetch(t.memory)
	}
}

// fetchHolders fetches the classes that hold some tickets.
func (t *Tree) fetchHolders(tickets []ticket) {
	var sum uint64
	classes := &t.classes
	for _, k := range tickets {
		c := &classes[k.slot()]
		sum += uint64(c.parent) + c.Drops
	}
	t.fetched = sum
}

// fetchTurns follows fetchHolders for up to MaxServed classes that are about to be served.
// Of each FIFO it fetches about as many packets as its turn will take.
func (t *Tree) fetchTurns(tickets []ticket, quantum int32) {
	var sum uint64
	classes, memory := &t.classes, *t.memory

	// Each round reads one packet of every chain, and keeps the chains that go on.
	var next [MaxServed]frame.Frame
	var left [MaxServed]int32
	n, epoch := uint(0), epochOf(t.time())
	for _, k := range tickets {
		c := &classes[k.slot()]
		head := c.Head()
		sum += t.meters[k.slot()&slot(-int64(c.Epoch^epoch)>>63)].last.Packets // if it is due to turn
		bytes := min(int64(pace(max(t.horizon-c.maxClock, 0))/(c.maxPace+1)), int64(quantum))
		packets := min(int32(c.Len()), 1+int32(float32(bytes)/float32(head.Len()+1)))
		next[n%MaxServed], left[n%MaxServed] = head, packets
		n += uint(-head.Len()) >> 63
	}
	t.fetched = sum
	for n > 0 {
		chains := n
		for i := range chains {
			next[i%MaxServed] = memory.Meta(next[i%MaxServed]).Next
		}
		n = 0
		for i := range chains {
			more := left[i%MaxServed] - 1
			next[n%MaxServed], left[n%MaxServed] = next[i%MaxServed], more
			n += uint(-int(more)) >> 63
		}
	}
}

// fetchList fetches the turns that come next in a list.
func (t *Tree) fetchList(l *list, quantum int32) {
	var tickets [lookAhead]ticket
	n, links := 0, &t.links
	for k := l.head; k != 0 && n < len(tickets); k, n = links[k], n+1 {
		tickets[n] = k
	}
	t.fetchHolders(tickets[:n])
	t.fetchTurns(tickets[:n], quantum)
	l.fetched, l.scout = lookAhead-1, tickets[n-1]
}

// scout takes a step along a list for each turn, so that fetchList, whose reads depend
// on each other, does not wait for memory.
func (t *Tree) scout(l *list) {
	if l.scout = t.links[l.scout]; l.scout != 0 {
		c := &t.classes[l.scout.slot()]
		cacheline.Prefetch3(unsafe.Pointer(&t.links[l.scout]), unsafe.Pointer(c), unsafe.Pointer(&c.Drops))
	}
}
