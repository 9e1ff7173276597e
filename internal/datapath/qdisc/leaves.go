package qdisc

import (
	"errors"
	"time"
	"unsafe"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/mapped"
	"github.com/weir-router/weir/internal/packet/frame"
)

// LeafID is a leaf's number. 0 is not used.
type LeafID = uint32

// Leaf is the part of a managed queue that every packet reads. The zero value is empty.
type Leaf struct {
	packets, bytes uint32
	drops          uint32 // the low half of the count
	// Share is the part of its profile's rate that the leaf gets while it has packets, up
	// to 1. Whoever serves the leaf keeps it.
	Share   float32
	Profile uint16 // an index into Leaves.Profiles
	spilled uint8  // the sharerBit of each flow that has packets in the leaf's own
}

// Len returns how many packets wait.
func (q *Leaf) Len() int { return int(q.packets) }

// LeafLine is a leaf in its cache line. The rest of that is for whoever serves it.
type LeafLine struct {
	Leaf
	_ [64 - unsafe.Sizeof(Leaf{})]byte
}

// leafExtra is the part of a leaf that few packets read.
type leafExtra struct {
	link      decision.State
	tinClocks [mostTins - 1]time.Duration
	marked    uint64
	drops     uint64 // what Leaf.drops has carried
}

// Leaves is the managed queues of one port, with the buffer and the flows that they share.
//
// A leaf may hold no more packets than the buffer has room left for ("Dynamic Queue Length
// Thresholds for Shared-Memory Packet Switches" by Choudhury and Hahne). So n leaves that
// are flooded hold 1/(n+1) of it each, and as much stays free for the others.
type Leaves struct {
	Lines    []LeafLine // by LeafID
	Profiles []*Profile
	// Buffer is how many packets the leaves may hold. The last Reserve of those are only
	// for leaves that are Entitled to one more packet.
	Buffer, Reserve int
	Entitled        func(LeafID) bool
	// Scattered says that the leaves do not fit the processor's cache, and Borrowing that
	// some use the flow table. Both only say how to prefetch.
	Scattered, Borrowing bool
	Out                  Output

	env     *Env
	memory  *frame.Memory
	packets int
	view    decision.Queue // what the managers are shown

	flowTable
	tins   [mostTins][]tin // by LeafID
	extras []leafExtra     // likewise

	arrivals   [MaxBatch]arrival
	woken      [MaxBatch]Woken
	prefetcher cacheline.Prefetcher
	order      []flowID // see prefetchRound
	ordered    uint32
}

// Init reserves room for the leaves below a number, and for a table of up to so many flows.
// Only what is used takes memory.
func (l *Leaves) Init(env *Env, leaves, flows int) error {
	l.env, l.memory = env, env.Memory
	err := errors.Join(mapped.Own(l, &l.order, orderSize), mapped.Own(l, &l.Lines, leaves), mapped.Own(l, &l.extras, leaves), l.reserveFlows(leaves, flows))
	for i := range l.tins {
		err = errors.Join(err, mapped.Own(l, &l.tins[i], leaves))
	}
	return err
}

// Seed starts the managers' random numbers afresh.
func (l *Leaves) Seed(seed uint64) { l.view.Random = decision.NewRandom(seed) }

// Populate supplies the memory that packets of the first leaves will touch, and that of a
// table of so many flows. Any goroutine may call it.
func (l *Leaves) Populate(leaves, flows int) {
	mapped.Populate(l.Lines[:leaves])
	mapped.Populate(l.flows[:leaves:l.first])
	if flows > 0 {
		mapped.Populate(l.tins[0][:leaves])
		mapped.Populate(l.flows[l.first:][:flows])
		mapped.Populate(l.sets[:flows/ways])
	}
}

// Len returns how many packets wait in all the leaves.
func (l *Leaves) Len() int { return l.packets }

// Losses returns how many of a leaf's packets have been dropped, and marked.
func (l *Leaves) Losses(id LeafID) (drops, marked uint64) {
	return l.extras[id].drops + uint64(l.Lines[id].drops), l.extras[id].marked
}

// SharedState returns the state that a leaf's flows share.
func (l *Leaves) SharedState(id LeafID) *decision.State { return &l.extras[id].link }

// Reset makes an empty leaf as new.
func (l *Leaves) Reset(id LeafID) {
	l.Lines[id].Leaf, l.flows[id] = Leaf{}, flow{}
	if l.extras[id] != (leafExtra{}) { // a page that is only read takes no memory
		l.extras[id] = leafExtra{}
	}
}

// Adopt gives a leaf another profile, and returns how many packets it had to move. Its
// algorithm keeps what it has learned, if the new one is of the same kind. parse must
// parse a frame as far as the new profile reads it.
func (l *Leaves) Adopt(now time.Duration, id LeafID, profile uint16, parse func(frame.Frame)) (moved int) {
	q := &l.Lines[id].Leaf
	from, to := l.Profiles[q.Profile], l.Profiles[profile]
	var head, tail frame.Frame
	for ; q.packets > 0 && from.layout != to.layout; moved++ {
		f := l.Remove(now, id)
		if moved == 0 {
			head = f
		} else {
			l.memory.Meta(tail).Next = f
		}
		tail = f
	}
	q.Profile = profile
	if from.kind != to.kind {
		l.flows[id].state = decision.State{}
		if l.extras[id].link != (decision.State{}) {
			l.extras[id].link = decision.State{}
		}
	}
	for range moved {
		f, meta := head, *l.memory.Meta(head)
		head = meta.Next
		parse(f)
		l.Restore(meta.Arrived, id, f)
	}
	return moved
}
