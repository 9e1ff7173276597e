package fib

import (
	"math/bits"
	"sync/atomic"
	"unsafe"
)

// node is the 256 entries for one byte of an address, with each run of equal entries
// stored once. It takes only the lines that its runs need. Once it is linked its
// entries may change, but not where its runs end.
type node struct {
	ends    [4]uint64 // a bit for the last octet of each run but the final one
	through [4]uint8  // how many bits are set in ends[:i+1]
	entries [256]atomic.Uint32
}

const (
	lineSize  = 64
	mostLines = (unsafe.Sizeof(node{}) + lineSize - 1) / lineSize
)

type line [lineSize]byte

// at returns the entry for an octet. Its index is the number of runs that end before it.
func (n *node) at(octet uint8) *atomic.Uint32 {
	return &n.entries[n.through[octet/64]-uint8(bits.OnesCount64(n.ends[octet/64]>>(octet%64)))]
}

func (n *node) runs() []atomic.Uint32 { return n.entries[:int(n.through[3])+1] }

func linesFor(runs int) uint32 {
	return uint32(int(unsafe.Offsetof(node{}.entries))+4*runs+lineSize-1) / lineSize
}

// node returns the node that an entry points to.
func (t *tables) node(entry uint32) *node {
	return (*node)(unsafe.Add(unsafe.Pointer(&t.lines), uintptr(entry*lineSize))) // the product loses the child bit
}

// draft is a node that is being written, from octet 0 upwards.
type draft struct {
	ends    [4]uint64
	entries [256]uint32
	runs    int
	next    int // the first octet that has no entry yet
}

// extend gives an entry to the octets up to last that have none.
func (d *draft) extend(last int, entry uint32) {
	if last < d.next {
		return
	}
	if d.runs == 0 || d.entries[d.runs-1] != entry {
		if d.runs > 0 {
			d.ends[(d.next-1)/64] |= 1 << ((d.next - 1) % 64)
		}
		d.entries[d.runs] = entry
		d.runs++
	}
	d.next = last + 1
}

// eachRun calls f with the last octet and the entry of each run under an entry. A
// leaf is one run.
func (t *trie) eachRun(entry uint32, f func(last int, entry uint32)) {
	if entry >= child {
		n, run := t.node(entry), 0
		for i, word := range n.ends {
			for ; word != 0; word, run = word&(word-1), run+1 {
				f(64*i+bits.TrailingZeros64(word), n.entries[run].Load())
			}
		}
		entry = n.entries[run].Load()
	}
	f(255, entry)
}

// allocate returns the entry that points to a new node. There must be room.
func (t *trie) allocate(d *draft) (entry uint32) {
	size := linesFor(d.runs)
	if free := t.free[size]; len(free) > 0 {
		entry, t.free[size] = free[len(free)-1], free[:len(free)-1]
	} else {
		entry = child | t.used
		t.used += size
	}
	n, count := t.node(entry), 0
	for i, word := range d.ends {
		count += bits.OnesCount64(word)
		n.ends[i], n.through[i] = word, uint8(count)
	}
	// No reader can see the node yet, so plain stores will do.
	copy(unsafe.Slice((*uint32)(unsafe.Pointer(&n.entries)), d.runs), d.entries[:])
	return entry
}

// Retired returns how many nodes wait for Reclaim.
func (t *trie) Retired() int { return len(t.retired) }

// Reclaim lets the retired nodes be used again. Call it after an RCU grace period:
// every look-up that began before the last change must have ended.
func (t *trie) Reclaim() {
	for _, entry := range t.retired {
		size := linesFor(len(t.node(entry).runs()))
		t.free[size] = append(t.free[size], entry)
	}
	t.retired = t.retired[:0]
}
