package tree

import "github.com/weir-router/weir/internal/datapath/fib"

// These loops only read. They are so short that their cache misses overlap, where those
// of the work that follows would come one after another.

func (t *Tree) fetchClasses(slots []fib.Value) {
	var sum uint64
	for _, s := range slots {
		c := &t.classes[s]
		sum += uint64(c.parent) + c.Drops
	}
	t.fetched = sum
}

func (t *Tree) fetchWoken(tickets []ticket) {
	var sum uint64
	for _, k := range tickets {
		c := &t.classes[k.slot()]
		sum += uint64(c.parent) + c.Drops
	}
	memory := t.leaves.Env.Memory
	for _, k := range tickets {
		sum += uint64(memory.Meta(t.classes[k.slot()].Head()).Next)
	}
	t.fetched = sum
}
