package fib

import "sync/atomic"

// leaf returns the entry for a route, or 0 for no route or the default one.
func leaf(length uint, value Value) uint32 {
	if value == 0 || length == 0 {
		return 0
	}
	return uint32(length)<<lengthShift | uint32(value)
}

// set gives a prefix an entry. To remove the prefix, give it the entry of the
// longest prefix that covers it.
func (t *trie) set(p prefix, entry uint32) error {
	err := t.insert(t.root, t.rootBits, 0, p.key, p.length, entry)
	if t.rootBits == rootBits4 {
		t.Root4().updateCompact(p)
	}
	return err
}

// insert writes entry to the slots that the prefix covers, except those of a more
// specific prefix. level is the root or a node, reached by an address's first depth
// bits. key has those bits shifted out, and its next width bits index level.
func (t *trie) insert(level []atomic.Uint32, width, depth uint, key Key, length uint, entry uint32) error {
	index := key.High >> (64 - width)
	if length <= depth+width {
		t.fillRange(level[index:][:1<<(depth+width-length)], length, entry)
		return nil
	}
	slot := &level[index]
	old := slot.Load()
	if old < child {
		n, err := t.allocate(old)
		if err != nil {
			return err
		}
		slot.Store(child | n) // after the node is filled, so a reader sees no gap
	}
	n := slot.Load() - child
	err := t.insert(t.nodes[n][:], stride, depth+width, key.shifted(width), length, entry)
	// A node that only repeats one leaf, short enough for this level, is replaced by that leaf.
	first := t.nodes[n][0].Load()
	if first < child && uint(first>>lengthShift) <= depth+width && t.uniform(n, first) {
		slot.Store(first)
		t.retired = append(t.retired, n)
	}
	return err
}

// fillRange writes entry over every leaf in slots, and in the nodes below them,
// whose prefix is no longer than length.
func (t *trie) fillRange(slots []atomic.Uint32, length uint, entry uint32) {
	for i := range slots {
		old := slots[i].Load()
		if old >= child {
			t.fillRange(t.nodes[old-child][:], length, entry)
		} else if uint(old>>lengthShift) <= length {
			slots[i].Store(entry)
		}
	}
}

// uniform reports whether every slot of node n holds entry.
func (t *trie) uniform(n, entry uint32) bool {
	for i := range t.nodes[n] {
		if t.nodes[n][i].Load() != entry {
			return false
		}
	}
	return true
}

// allocate returns a node with fill in every slot.
func (t *trie) allocate(fill uint32) (n uint32, err error) {
	switch last := len(t.free) - 1; {
	case last >= 0:
		n, t.free = t.free[last], t.free[:last]
	case int(t.used) < len(t.nodes):
		n = t.used
		t.used++
	default:
		return 0, ErrFull
	}
	for i := range t.nodes[n] {
		if t.nodes[n][i].Load() != fill {
			t.nodes[n][i].Store(fill)
		}
	}
	return n, nil
}

// Retired returns how many nodes wait for Reclaim.
func (t *trie) Retired() int { return len(t.retired) }

// Reclaim lets the retired nodes be used again. Call it after an RCU grace period:
// every look-up that began before the last change must have ended.
func (t *trie) Reclaim() {
	t.free = append(t.free, t.retired...)
	t.retired = t.retired[:0]
}
