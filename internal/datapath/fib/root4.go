package fib

import (
	"sync/atomic"
	"unsafe"
)

// Root4 is the first level of an IPv4 table, for code that looks up batches
// itself. Both arrays are indexed by an address's first 24 bits.
type Root4 struct {
	// Tbl24Compact has one byte for each entry of Tbl24, packed in little-endian
	// words: the entry's Value if that is below SeeTbl24, and SeeTbl24 otherwise.
	// Look-ups are bound by TLB misses, and this copy takes a quarter of the pages.
	Tbl24Compact [1 << rootBits4 / 4]atomic.Uint32
	// Tbl24 is the table of that name in DIR-24-8. An entry of 0 stands for the
	// default route. One with its top bit set points to a node of longer prefixes.
	// Any other has its Value in the bits of MaxValue.
	Tbl24 [1 << rootBits4]atomic.Uint32
}

// SeeTbl24 is the byte in Tbl24Compact for an entry that must be read from Tbl24.
const SeeTbl24 = 255

// Root4 returns the root of an IPv4 table.
func (t *trie) Root4() *Root4 { return (*Root4)(unsafe.Pointer(&t.mapping[0])) }

// DefaultRoute returns the value of the default route.
func (t *trie) DefaultRoute() Value { return Value(t.defaultRoute.Load()) }

// Lookup returns an address's value. It returns false if the address's /24 holds
// longer prefixes; the caller must then use [Table.Lookup4].
func (r *Root4) Lookup(address uint32, defaultRoute Value) (Value, bool) {
	i := address >> (32 - rootBits4)
	entry := r.Tbl24Compact[i/4].Load() >> (i % 4 * 8) & 0xff
	if entry == SeeTbl24 {
		entry = r.Tbl24[i].Load()
	}
	return valueOf(entry, uint32(defaultRoute)), entry < child
}

// updateCompact copies the entries of Tbl24 that a prefix covers to Tbl24Compact.
func (r *Root4) updateCompact(p prefix) {
	first := p.key.High >> (64 - rootBits4)
	last := first + (1<<rootBits4-1)>>p.length
	for i := first / 4; i <= last/4; i++ {
		var word uint32
		for j := range uint64(4) {
			entry := r.Tbl24[4*i+j].Load()
			word |= min(entry&(child|MaxValue), SeeTbl24) << (8 * j)
		}
		// A needless store would take the cache line from the workers.
		if r.Tbl24Compact[i].Load() != word {
			r.Tbl24Compact[i].Store(word)
		}
	}
}
