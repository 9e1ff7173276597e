// Package fib is the forwarding information base: longest-prefix match for IPv4
// and IPv6, in a multibit trie with prefix expansion.
//
// It is DIR-24-8, like DPDK's rte_fib and rte_fib6: the first 24 bits of an address
// index one array, and each further byte a node. Nodes are compressed as in "Poptrie"
// by Asai and Ohara, so most take one cache line in place of sixteen.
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

	"github.com/weir-router/weir/internal/mapped"
)

// Key is an address, left-aligned: IPv4 fills the top half of High.
type Key struct{ High, Low uint64 }

// Key4 returns the key of an IPv4 address.
func Key4(address uint32) Key { return Key{High: uint64(address) << 32} }

// octet returns the address's byte i. Both of Weir's architectures are little-endian.
func (k *Key) octet(i uint) uint8 { return (*[16]uint8)(unsafe.Pointer(k))[(i^7)%16] }

// Value is what a look-up finds, from 1 to MaxValue; 0 means no route.
type Value uint32

// MaxValue is the largest Value.
const MaxValue = 1<<lengthShift - 1

// An entry is a pointer, child | the node's first line, or a leaf, prefix
// length<<lengthShift | Value. An entry of 0 stands for the default route. A prefix
// is copied into every entry that it covers, so a look-up never backtracks.
const (
	child       = 1 << 31
	lengthShift = 23

	rootBits = 24
	seeTbl24 = 255
)

// tables is all that look-ups read. It is reserved whole, so that nothing moves
// under a reader, and only the pages that are written take memory.
type tables struct {
	// compact has a byte for each entry of an IPv4 table's tbl24: its Value if that is
	// below seeTbl24, and otherwise seeTbl24. It takes a quarter of the cache and the TLB.
	compact [1 << rootBits]uint8
	tbl24   [1 << rootBits]atomic.Uint32
	lines   [1 << 23]line // of nodes
}

// ErrFull means that a table has no room for a route.
var ErrFull = errors.New("the forwarding table is full")

type trie struct {
	*tables
	ipv4         bool
	defaultRoute atomic.Uint32 // kept apart, since expanding /0 would write to every page of tbl24

	used    uint32                  // lines from this index on have never been allocated
	free    [mostLines + 1][]uint32 // nodes that may be reused, by their size in lines
	retired []uint32                // nodes that are unlinked, and that a reader may still be in
}

func (t *trie) init(ipv4 bool) error {
	whole, err := mapped.Make[tables](1)
	if err != nil {
		return fmt.Errorf("reserving a forwarding table: %w", err)
	}
	t.tables, t.ipv4 = &whole[0], ipv4
	// Look-ups are bound by TLB misses. Huge pages go where a full table is read
	// most, and a small one writes little.
	const firstHugePage = mapped.HugePage / lineSize
	mapped.PreferHugePages(t.lines[firstHugePage:])
	if ipv4 {
		mapped.PreferHugePages(t.compact[:])
	} else {
		mapped.PreferHugePages(t.tbl24[0x200000:0x400000]) // 2000::/3
	}
	return nil
}

// Close frees the table. No look-up may be under way or follow.
func (t *trie) Close() error { return mapped.Free(unsafe.Slice(t.tables, 1)) }
