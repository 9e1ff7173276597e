// Package fib is longest-prefix match for IPv4 and IPv6. One goroutine changes a
// table while any number look up in it; readers take no lock and never wait.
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

// The trie's root is indexed by an address's first bits: 24 for IPv4, so that
// nearly every look-up is one load, and 20 for IPv6. Below it each node takes
// four more bits and is one cache line. A prefix is copied into every entry
// that it covers, so a look-up never backtracks.
//
// An entry is either child|node, or a prefix's length<<lengthShift | its Value.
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
	mapping  []byte // reserved whole, so that nothing moves under a reader
	root     []atomic.Uint32
	nodes    []node
	rootBits uint
	fallback atomic.Uint32 // the default route, kept apart so as not to touch the whole root

	used          uint32
	free, retired []uint32
}

func (t *trie) init(rootBits uint, nodes int) (err error) {
	rootStart := int(unsafe.Offsetof(Root4{}.Entries)) // an IPv6 table never touches what lies before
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

func valueOf(entry, fallback uint32) Value {
	if entry == 0 {
		entry = fallback
	}
	return Value(entry & MaxValue)
}

// Lookup4 returns the value of the longest prefix that holds an IPv4 address.
func (t *trie) Lookup4(address uint32) Value {
	entry := t.root[address>>(32-rootBits4)].Load()
	if entry >= child {
		if entry = t.nodes[entry-child][address>>stride%fanout].Load(); entry >= child {
			entry = t.nodes[entry-child][address%fanout].Load()
		}
	}
	return valueOf(entry, t.fallback.Load())
}

// Lookup6 looks up a batch in an IPv6 table. It takes the whole batch down one
// level at a time, so that the cache misses of a level overlap.
func (t *trie) Lookup6(keys []Key, values []Value) {
	const group = 64
	fallback := t.fallback.Load()
	for ; len(keys) > 0; keys, values = keys[min(len(keys), group):], values[min(len(keys), group):] {
		var entries [group]uint32
		var open [group]uint8 // the keys that have not reached a leaf
		n, size := 0, min(len(keys), group)
		for i, key := range keys[:size] {
			entries[i] = t.root[key.High>>(64-rootBits6)].Load()
			open[n%group] = uint8(i)
			n += int(entries[i] >> 31)
		}
		for depth := uint(rootBits6); n > 0; depth += stride {
			still := 0
			for _, i := range open[:n] {
				word := keys[i].High
				if depth >= 64 {
					word = keys[i].Low
				}
				entry := t.nodes[entries[i%group]-child][word<<(depth%64)>>(64-stride)].Load()
				entries[i%group], open[still%group] = entry, i
				still += int(entry >> 31)
			}
			n = still
		}
		for i, entry := range entries[:size] {
			values[i] = valueOf(entry, fallback)
		}
	}
}

func leaf(length uint, value Value) uint32 {
	if value == 0 || length == 0 {
		return 0
	}
	return uint32(length)<<lengthShift | uint32(value)
}

// set makes entry the prefix's own, or with its cover's entry removes it.
func (t *trie) set(p prefix, entry uint32) error {
	err := t.paint(t.root, t.rootBits, 0, p.key, p.length, entry)
	if t.rootBits == rootBits4 {
		t.Root4().abridge(p)
	}
	return err
}

// paint writes entry wherever the prefix holds and no longer prefix does.
// level is indexed by the first width bits of key, and depth bits lead to it.
func (t *trie) paint(level []atomic.Uint32, width, depth uint, key Key, length uint, entry uint32) error {
	index := key.High >> (64 - width)
	if length <= depth+width {
		t.flood(level[index:][:1<<(depth+width-length)], length, entry)
		return nil
	}
	slot := &level[index]
	if old := slot.Load(); old < child {
		n, err := t.allocate(old)
		if err != nil {
			return err
		}
		slot.Store(child | n) // after the node is filled, so a reader sees no gap
	}
	n := slot.Load() - child
	err := t.paint(t.nodes[n][:], stride, depth+width, key.shifted(width), length, entry)
	if first := t.nodes[n][0].Load(); first < child && uint(first>>lengthShift) <= depth+width && t.uniform(n, first) {
		slot.Store(first)
		t.retired = append(t.retired, n)
	}
	return err
}

func (t *trie) flood(slots []atomic.Uint32, length uint, entry uint32) {
	for i := range slots {
		if old := slots[i].Load(); old >= child {
			t.flood(t.nodes[old-child][:], length, entry)
		} else if uint(old>>lengthShift) <= length {
			slots[i].Store(entry)
		}
	}
}

func (t *trie) uniform(n, entry uint32) bool {
	for i := range t.nodes[n] {
		if t.nodes[n][i].Load() != entry {
			return false
		}
	}
	return true
}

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

// Reclaim lets the nodes that removals set aside be used again. Every look-up
// that began before those removals must have ended.
func (t *trie) Reclaim() {
	t.free = append(t.free, t.retired...)
	t.retired = t.retired[:0]
}

// Close frees the table. No look-up may be under way or follow.
func (t *trie) Close() error { return unix.Munmap(t.mapping) }
