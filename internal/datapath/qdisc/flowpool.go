package qdisc

import (
	"errors"
	"fmt"
	"math/bits"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// FlowPool lends flow queues to the leaves that isolate flows. A flow keeps its queue,
// and so what its algorithm has learned, until it is idle and another flow needs one.
type FlowPool struct {
	flowTable
	entries []flowEntry // by queue. Queue 0 is not used, so that 0 ends a chain.
	buckets []int32     // the first queue of each chain of the hash table
	shift   uint
	reuse   int // where the search for an idle queue left off
	idle    int // how many queues are not listed

	sets     []flowSet
	freeSets []int32
	usedSets int32 // those from here on have never been lent

	bulk     tally // each host's bulk flows
	bySource bool

	expected  [MaxBatch]uint32 // buckets, and then queues
	expectedN int
	fetched   uint64 // keeps the compiler from leaving out the reads of Fetch
}

// flowEntry is the rest of a pooled queue, in one cache line.
type flowEntry struct {
	key   flowKey // 0 if it has never been used
	chain int32
	kind  kind
	state learned
}

// flowKey is a leaf's id, a tin and a flow's hash, below a bit that is always set.
type flowKey uint64

const tinShift, leafShift = 32, 34

func (k flowKey) tin() int { return int(k >> tinShift % mostTins) }

// NewFlowPool returns a pool of some queues. bySource says that the hosts to be
// isolated are the packets' sources, and not their destinations.
func NewFlowPool(flows int, bySource bool, seed uint64) (*FlowPool, error) {
	log := uint(bits.Len(uint(flows - 1)))
	t := &FlowPool{
		flowTable: flowTable{backlogged: make([]uint64, flows/64+1)}, shift: 64 - log, idle: flows,
		freeSets: make([]int32, 0, flows), bulk: tallyFor(flows, seed), bySource: bySource,
	}
	return t, errors.Join(
		reserve(t, &t.flows, flows+1), reserve(t, &t.entries, flows+1), reserve(t, &t.buckets, 1<<log),
		reserve(t, &t.sets, flows), reserve(t, &t.bulk.entries, t.bulk.size()),
	)
}

// reserve maps a table that takes memory only as traffic comes to use it. It has ordinary pages,
// since a fault on a huge one could stall the worker for milliseconds.
func reserve[T flow | flowEntry | int32 | flowSet | tallyEntry](owner *FlowPool, table *[]T, n int) error {
	size := n * int(unsafe.Sizeof(*new(T)))
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return fmt.Errorf("reserving memory for the circuits' flows: %w", err)
	}
	runtime.AddCleanup(owner, func(m []byte) { _ = unix.Munmap(m) }, mapping) // it fails only for a bad address
	*table = unsafe.Slice((*T)(unsafe.Pointer(&mapping[0])), n)
	return nil
}

func keyOf(meta *frame.Meta, p *Profile, leaf uint32) flowKey {
	key := 1<<63 | flowKey(leaf)<<leafShift | flowKey(p.byDSCP[meta.TOS>>2])<<tinShift
	if p.depth >= packet.Flow {
		key |= flowKey(meta.Hash)
	}
	return key
}

func (t *FlowPool) hash(key flowKey) uint32 {
	return uint32(uint64(key) * 0x9e3779b97f4a7c15 >> (t.shift & 63))
}

func (t *FlowPool) bucket(key flowKey) *int32 { return &t.buckets[t.hash(key)] }

// Expect notes a parsed frame of a batch that is about to be offered to a pooled leaf.
func (t *FlowPool) Expect(q *Leaf, meta *frame.Meta, p *Profile, leaf uint32) {
	t.expected[t.expectedN] = t.hash(keyOf(meta, p, leaf))
	t.expectedN++
	t.fetched += uint64(t.sets[q.set].longest)
}

// Fetch reads what the expected frames will need, in loops so short that the cache misses overlap.
func (t *FlowPool) Fetch(memory *frame.Memory) {
	expected, sum := t.expected[:t.expectedN], uint64(0)
	for j, hash := range expected {
		expected[j] = uint32(t.buckets[hash])
	}
	for _, i := range expected {
		sum += uint64(t.entries[i].key) + uint64(t.flows[i].tail)
	}
	for _, i := range expected {
		fl := &t.flows[i]
		sum += uint64(memory.Meta(fl.tail & frame.Frame(-int64(fl.packets)>>63)).Next)
	}
	t.expectedN, t.fetched = 0, sum
}

// find returns the queue of a packet's flow. It fails only if every queue is in use.
func (t *FlowPool) find(meta *frame.Meta, p *Profile, leaf uint32) (int, bool) {
	key := keyOf(meta, p, leaf)
	i := int(*t.bucket(key))
	for i != 0 && t.entries[i].key != key {
		i = int(t.entries[i].chain)
	}
	if i == 0 {
		if t.idle == 0 {
			return 0, false
		}
		i = t.claim(key)
	}
	if e := &t.entries[i]; e.kind != p.kind {
		e.kind, e.state = p.kind, learned{}
	}
	return i, true
}

// claim gives a flow the next idle queue, of which there must be one.
func (t *FlowPool) claim(key flowKey) int {
	i := t.reuse%(len(t.flows)-1) + 1
	for t.flows[i].listed {
		i = i%(len(t.flows)-1) + 1
	}
	t.reuse = i
	e := &t.entries[i]
	if e.key != 0 {
		link := t.bucket(e.key)
		for int(*link) != i {
			link = &t.entries[*link].chain
		}
		*link = e.chain
	}
	first := t.bucket(key)
	*e, *first = flowEntry{key: key, chain: *first}, int32(i)
	return i
}

// hostOf returns the key in bulk of the host that has a packet in queue i.
func (t *FlowPool) hostOf(i int, meta *frame.Meta) uint64 {
	host := meta.Destination
	if t.bySource {
		host = meta.Source
	}
	return uint64(t.entries[i].key)>>tinShift<<tinShift | uint64(host)
}

// lendSet returns an empty flowSet. There is one, since each that is out has a queue.
func (t *FlowPool) lendSet() (set int32) {
	if n := len(t.freeSets) - 1; n >= 0 {
		set, t.freeSets = t.freeSets[n], t.freeSets[:n]
		return set
	}
	t.usedSets++
	return t.usedSets - 1
}
