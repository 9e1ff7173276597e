package tree

import "github.com/weir-router/weir/internal/datapath/fib"

// These loops only read. They are so short that their cache misses overlap, where those
// of the work that follows would come one after another. Each stage reads what the one
// before has fetched the address of.

// lookAhead is how many tickets of a list are fetched at once.
const lookAhead = 32

func (t *Tree) fetchClasses(slots []fib.Value) {
	var sum uint64
	classes := &t.classes
	for _, s := range slots {
		c := &classes[s]
		sum += uint64(c.parent) + c.Drops
	}
	t.fetched = sum
}

// fetchTails fetches the packets that arrivals will be linked to.
func (t *Tree) fetchTails(slots []fib.Value) {
	var sum uint64
	classes, memory := &t.classes, *t.memory
	for _, s := range slots {
		sum += uint64(memory.Meta(classes[s].Tail()).Next)
	}
	t.fetched = sum
}

// fetchTurns fetches some classes that are about to be served, and their first packets.
func (t *Tree) fetchTurns(tickets []ticket) {
	var sum uint64
	classes, memory := &t.classes, *t.memory
	for _, k := range tickets {
		c := &classes[k.slot()]
		sum += uint64(c.parent) + c.Drops
	}
	for _, k := range tickets {
		c := &classes[k.slot()]
		sum += uint64(memory.Meta(c.Head()).Next + memory.Meta(c.Tail()).Next)
	}
	for _, k := range tickets {
		sum += uint64(memory.Meta(classes[k.slot()].Second(&memory)).Next)
	}
	t.fetched = sum
}

// fetchList fetches the turns that come next in a list.
func (t *Tree) fetchList(l *list) {
	var tickets [lookAhead]ticket
	n, links := 0, &t.links
	for k := l.head; k != 0 && n < len(tickets); k, n = links[k], n+1 {
		tickets[n] = k
	}
	t.fetchTurns(tickets[:n])
	l.fetched = lookAhead
}
