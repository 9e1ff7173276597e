// Package fib is the forwarding information base: longest-prefix match for IPv4
// and IPv6, in a multibit trie with prefix expansion.
//
// The IPv4 table is a variant of DIR-24-8, like DPDK's rte_lpm: the first 24 bits
// of an address index one array, so nearly every look-up is one load. The last 8
// take two nodes of 4 bits, which lets IPv6 share the code.
//
// One goroutine changes a table while any number read it, in the manner of RCU
// (read-copy-update). Readers take no lock and never wait. The writer fills a node
// before it links it, and reuses an unlinked node only after a grace period, for
// which the caller waits before it calls [Table.Reclaim].
package fib

import (
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Key is an address, left-aligned: IPv4 fills the top half of High.
type Key struct{ High, Low uint64 }

// Key4 returns the key of an IPv4 address.
func Key4(address uint32) Key { return Key{High: uint64(address) << 32} }

func (k Key) shifted(bits uint) Key {
	return Key{k.High<<bits | k.Low>>(64-bits), k.Low << bits}
}

// Value is what a look-up finds, from 1 to MaxValue; 0 means no route.
type Value uint32

// MaxValue is the largest Value.
const MaxValue = 1<<lengthShift - 1

// The trie's root is indexed by an address's first bits: 24 for IPv4 and 20 for
// IPv6. Below it each node takes four more bits and is one cache line. A prefix
// is copied into every entry that it covers, so a look-up never backtracks.
//
// An entry is a pointer, child | node index, or a leaf, prefix length<<lengthShift | Value.
const (
	stride      = 4
	fanout      = 1 << stride
	child       = 1 << 31
	lengthShift = 23

	rootBits4, nodes4 = 24, 1 << 22
	rootBits6, nodes6 = 20, 1 << 23
)

type node = [fanout]atomic.Uint32

// ErrFull means that a table has no room for a route.
var ErrFull = errors.New("the forwarding table is full")

type trie struct {
	mapping      []byte // reserved whole, so that nothing moves under a reader
	root         []atomic.Uint32
	nodes        []node
	rootBits     uint
	defaultRoute atomic.Uint32 // kept apart, since expanding /0 would write to every page of the root

	used    uint32   // nodes from this index on have never been allocated
	free    []uint32 // nodes that may be reused
	retired []uint32 // nodes that are unlinked, and that a reader may still be in
}

func (t *trie) init(rootBits uint, nodes int) (err error) {
	rootStart := int(unsafe.Offsetof(Root4{}.Tbl24)) // an IPv6 table leaves Tbl24Compact untouched, so it costs no memory
	rootEnd := rootStart + 4<<rootBits
	t.mapping, err = unix.Mmap(-1, 0, rootEnd+nodes*fanout*4, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return fmt.Errorf("reserving a forwarding table: %w", err)
	}
	t.rootBits = rootBits
	t.root = unsafe.Slice((*atomic.Uint32)(unsafe.Pointer(&t.mapping[rootStart])), 1<<rootBits)
	t.nodes = unsafe.Slice((*node)(unsafe.Pointer(&t.mapping[rootEnd])), nodes)
	return nil
}

func valueOf(entry, defaultRoute uint32) Value {
	if entry == 0 {
		entry = defaultRoute
	}
	return Value(entry & MaxValue)
}

// Lookup4 returns the value of the longest prefix that holds an IPv4 address.
func (t *trie) Lookup4(address uint32) Value {
	entry := t.root[address>>(32-rootBits4)].Load()
	if entry >= child {
		entry = t.nodes[entry-child][address>>stride%fanout].Load()
		if entry >= child {
			entry = t.nodes[entry-child][address%fanout].Load()
		}
	}
	return valueOf(entry, t.defaultRoute.Load())
}

// Lookup6 looks up a batch in an IPv6 table. It takes the whole batch down one
// level at a time, so that the cache misses of a level overlap.
func (t *trie) Lookup6(keys []Key, values []Value) {
	const group = 64
	defaultRoute := t.defaultRoute.Load()
	for ; len(keys) > 0; keys, values = keys[min(len(keys), group):], values[min(len(keys), group):] {
		var entries [group]uint32
		var pending [group]uint8 // the keys that have not reached a leaf
		n, size := 0, min(len(keys), group)
		for i, key := range keys[:size] {
			entries[i] = t.root[key.High>>(64-rootBits6)].Load()
			pending[n%group] = uint8(i)
			n += int(entries[i] >> 31) // if entries[i] >= child { n++ }, without a branch
		}
		for depth := uint(rootBits6); n > 0; depth += stride {
			stillPending := 0
			for _, i := range pending[:n] {
				word := keys[i].High
				if depth >= 64 {
					word = keys[i].Low
				}
				entry := t.nodes[entries[i%group]-child][word<<(depth%64)>>(64-stride)].Load()
				entries[i%group], pending[stillPending%group] = entry, i
				stillPending += int(entry >> 31)
			}
			n = stillPending
		}
		for i, entry := range entries[:size] {
			values[i] = valueOf(entry, defaultRoute)
		}
	}
}

// Close frees the table. No look-up may be under way or follow.
func (t *trie) Close() error { return unix.Munmap(t.mapping) }
