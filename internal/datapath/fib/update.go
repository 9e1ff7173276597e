package fib

import (
	"sync/atomic"
	"unsafe"
)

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
	const mostNeeded = (128 - rootBits) / 8 * int(mostLines)
	first, count := p.key.High>>(64-rootBits), uint64(1)
	switch {
	case p.length <= rootBits:
		count <<= rootBits - p.length
		t.fillRange(t.tbl24[first:][:count], p.length, entry)
	case int(t.used)+mostNeeded > len(t.lines):
		return ErrFull
	default:
		slot := &t.tbl24[first]
		slot.Store(t.insert(slot.Load(), rootBits, p, entry))
	}
	if t.ipv4 {
		t.updateCompact(first, first+count-1)
	}
	return nil
}

// insert gives p an entry below old, which an address's first depth bits lead to.
// It returns what must take the place of old.
func (t *trie) insert(old uint32, depth uint, p prefix, entry uint32) uint32 {
	octet := p.key.octet(depth / 8)
	if p.length <= depth+8 {
		return t.copyNode(old, depth, int(octet), 1<<(depth+8-p.length), func(was uint32) uint32 { return t.covered(was, p.length, entry) })
	}
	below := old
	if old >= child {
		below = t.node(old).at(octet).Load()
	}
	replacement := t.insert(below, depth+8, p, entry)
	if below >= child && replacement >= child { // a run of one octet, which it stays
		t.node(old).at(octet).Store(replacement)
		return old
	}
	return t.copyNode(old, depth, int(octet), 1, func(uint32) uint32 { return replacement })
}

// copyNode retires old, and returns a copy in which count entries from first on have
// been through change.
func (t *trie) copyNode(old uint32, depth uint, first, count int, change func(uint32) uint32) uint32 {
	var d draft
	t.eachRun(old, func(last int, entry uint32) {
		d.extend(min(last, first-1), entry)
		if end := min(last, first+count-1); end >= d.next {
			d.extend(end, change(entry))
		}
		d.extend(last, entry)
	})
	if old >= child {
		t.retired = append(t.retired, old)
	}
	// A node that only repeats one leaf, short enough for the level above, is replaced by that leaf.
	if d.runs == 1 && uint(d.entries[0]>>lengthShift) <= depth {
		return d.entries[0]
	}
	return t.allocate(&d)
}

// covered returns what an entry becomes under a prefix of this length. A node is
// changed in place.
func (t *trie) covered(old uint32, length uint, entry uint32) uint32 {
	if old >= child {
		t.fillRange(t.node(old).runs(), length, entry)
	} else if uint(old>>lengthShift) <= length {
		return entry
	}
	return old
}

// fillRange writes entry over every leaf in slots, and in the nodes below them,
// whose prefix is no longer than length.
func (t *trie) fillRange(slots []atomic.Uint32, length uint, entry uint32) {
	for i := range slots {
		old := slots[i].Load()
		if now := t.covered(old, length, entry); now != old {
			slots[i].Store(now)
		}
	}
}

// updateCompact copies entries of tbl24 to compact, in words, since Go has no atomic byte.
func (t *trie) updateCompact(first, last uint64) {
	for i := first &^ 3; i <= last; i += 4 {
		var word uint32
		for j := range uint64(4) {
			word |= min(t.tbl24[i+j].Load()&(child|MaxValue), seeTbl24) << (8 * j)
		}
		// A needless store would take the cache line from the workers.
		slot := (*atomic.Uint32)(unsafe.Pointer(&t.compact[i]))
		if slot.Load() != word {
			slot.Store(word)
		}
	}
}
