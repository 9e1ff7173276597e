package fib

import "math/bits"

func valueOf(entry, defaultRoute uint32) Value {
	if entry == 0 {
		entry = defaultRoute
	}
	return Value(entry & MaxValue)
}

// Lookup returns the value of the longest prefix that holds an address.
func (t *trie) Lookup(key Key) Value {
	entry := t.tbl24[key.High>>(64-rootBits)].Load()
	for i := uint(rootBits / 8); entry >= child; i++ {
		entry = t.node(entry).at(key.octet(i)).Load()
	}
	return valueOf(entry, t.defaultRoute.Load())
}

// Lookup4 is Lookup for an IPv4 address.
func (t *trie) Lookup4(address uint32) Value { return t.Lookup(Key4(address)) }

// Lookup4s looks up a batch in an IPv4 table.
func (t *trie) Lookup4s(addresses []uint32, values []Value) {
	defaultRoute := t.defaultRoute.Load()
	values = values[:len(addresses)]
	if !readCompact(&t.compact, addresses, values, defaultRoute) {
		return
	}
	for i, value := range values {
		if value == seeTbl24 {
			entry := t.tbl24[addresses[i]>>(32-rootBits)].Load()
			if entry >= child {
				entry = t.node(entry).at(uint8(addresses[i])).Load()
			}
			values[i] = valueOf(entry, defaultRoute)
		}
	}
}

// readCompactGo reports whether it met seeTbl24. Its loop is so short that many of its
// cache misses overlap. It is the twin of readCompactAVX2.
func readCompactGo(compact *[1 << rootBits]uint8, addresses []uint32, values []Value, defaultRoute uint32) bool {
	values = values[:len(addresses)]
	var seen uint32
	for i, address := range addresses {
		entry := uint32(compact[address>>(32-rootBits)])
		seen |= entry + 1
		if entry == 0 {
			entry = defaultRoute
		}
		values[i] = Value(entry)
	}
	return seen > seeTbl24
}

// Lookup6 looks up a batch in an IPv6 table. It takes the whole batch down one
// level at a time, so that the cache misses of a level overlap.
func (t *trie) Lookup6(keys []Key, values []Value) {
	for ; len(keys) > 0; keys, values = keys[min(len(keys), group):], values[min(len(keys), group):] {
		var entries [group]uint32
		size := min(len(keys), group)
		for i, key := range keys[:size] {
			entries[i] = t.tbl24[key.High>>(64-rootBits)].Load()
		}
		for octet := uint(rootBits / 8); t.descend(&entries, keys, octet); {
			octet++
		}
		defaultRoute := t.defaultRoute.Load()
		for i, entry := range entries[:size] {
			values[i] = valueOf(entry, defaultRoute)
		}
	}
}

// group is how many look-ups go down together. A set of them fits in a word.
const group = 64

// descendGo takes each entry that points to a node one level down, by an octet of its
// key, and reports whether there was any. It is the twin of descendAVX2.
func (t *tables) descendGo(entries *[group]uint32, keys []Key, octet uint) bool {
	var set uint64
	for _, entry := range entries {
		set = set>>1 | uint64(entry&child)<<32
	}
	for left := set; left != 0; left &= left - 1 {
		i := bits.TrailingZeros64(left) % group
		entries[i] = t.node(entries[i]).at(keys[i].octet(octet)).Load()
	}
	return set != 0
}
