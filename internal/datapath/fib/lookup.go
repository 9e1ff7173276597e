package fib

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
//
// Go has no atomic load of a byte. A plain one sees the old value or the new, as the assembly's does.
//
//go:norace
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

// Lookup6 looks up a batch in an IPv6 table.
func (t *trie) Lookup6(keys []Key, values []Value) {
	for i := 0; i < len(keys); i += group {
		t.descend(keys[i:min(i+group, len(keys))], values[i:])
	}
	defaultRoute := t.defaultRoute.Load()
	for i, entry := range values[:len(keys)] {
		values[i] = valueOf(uint32(entry), defaultRoute)
	}
}

// group is how many look-ups go down together. In the assembly, a set of them is a word.
const group = 64

// descendGo finds the leaf entries of from 1 to group keys. It takes them all down one level
// at a time, so that the cache misses of a level overlap. It is the twin of descendBMI2.
func (t *tables) descendGo(keys []Key, entries []Value) {
	var deeper [group]uint8 // the places of the entries that point to nodes
	n := uint(0)
	for i := range keys {
		entries[i] = Value(t.tbl24[keys[i].High>>(64-rootBits)].Load())
		deeper[n%group], n = uint8(i), n+uint(entries[i]/child)
	}
	for octet := uint(rootBits / 8); n > 0; octet++ {
		places := deeper[:n]
		n = 0
		for _, i := range places {
			entries[i] = Value(t.node(uint32(entries[i])).at(keys[i].octet(octet)).Load())
			deeper[n%group], n = i, n+uint(entries[i]/child)
		}
	}
}
