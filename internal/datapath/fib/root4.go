package fib

import (
	"sync/atomic"
	"unsafe"
)

// Root4 is the top of an IPv4 table, for code that looks up batches itself. Both
// parts are indexed by an address's first 24 bits.
type Root4 struct {
	// Brief has a byte for each entry, in little-endian words: its Value, or else
	// SeeEntry. Look-ups are bound by TLB misses, and it takes a quarter of the pages.
	Brief [1 << rootBits4 / 4]atomic.Uint32
	// An entry is 0 for the Fallback, has its top bit set if longer prefixes
	// matter, and otherwise ends in its Value.
	Entries [1 << rootBits4]atomic.Uint32
}

// SeeEntry is the byte of an entry that does not fit in one.
const SeeEntry = 255

// Root4 returns the root of an IPv4 table.
func (t *trie) Root4() *Root4 { return (*Root4)(unsafe.Pointer(&t.mapping[0])) }

// Fallback returns the value of the default route.
func (t *trie) Fallback() Value { return Value(t.fallback.Load()) }

// Lookup returns an address's value, and whether the root was enough to know it.
func (r *Root4) Lookup(address uint32, fallback Value) (Value, bool) {
	i := address >> (32 - rootBits4)
	entry := r.Brief[i/4].Load() >> (i % 4 * 8) & 0xff
	if entry == SeeEntry {
		entry = r.Entries[i].Load()
	}
	return valueOf(entry, uint32(fallback)), entry < child
}

// abridge brings Brief up to date with the entries that a prefix touches.
func (r *Root4) abridge(p prefix) {
	first := p.key.High >> (64 - rootBits4)
	last := first + (1<<rootBits4-1)>>p.length
	for i := first / 4; i <= last/4; i++ {
		var word uint32
		for j := range uint64(4) {
			entry := r.Entries[4*i+j].Load()
			word |= min(entry&(child|MaxValue), SeeEntry) << (8 * j)
		}
		if r.Brief[i].Load() != word {
			r.Brief[i].Store(word)
		}
	}
}
