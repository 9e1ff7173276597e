package qdisc

import (
	"math/bits"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
)

// ways is how many queues a flow may choose among.
const ways = 8

// flow is one queue of a fair discipline, in one cache line. Its packets are
// linked through the side array.
type flow struct {
	head, tail frame.Frame // meaningful while packets > 0
	bytes      int
	deficit    int    // bytes that it may still send, with deficitShift fraction bits
	hosts      uint64 // the pair of hosts under which it is counted, while grant > 0
	packets    int32
	next       int32 // in the scheduler's list
	grant      int32 // its deficit's rise in a round; 0 until it has used up a quantum
	listed     bool  // it is in one of the scheduler's lists
	shared     bool  // it also holds flows that found their set full

	// The ACK filter looks at the last recent packets, which follow beforeRecent.
	// recent is 0 if it looks at the whole queue.
	recent       uint8
	beforeRecent frame.Frame
}

// flowTable holds the queues, and finds each packet's.
type flowTable struct {
	flows []flow
	tags  []uint32 // the hash of the flow that has each queue

	packets, bytes int
	backlogged     []uint64 // a bit for each queue that holds a packet
	backloggedN    int      // how many those are
	hand           int      // where nextBacklogged left off
	longest        int      // the longest queue that has had an arrival lately
}

func newFlowTable(flows int) flowTable {
	return flowTable{flows: make([]flow, flows), tags: make([]uint32, flows), backlogged: make([]uint64, (flows+63)/64)}
}

// lookup returns the queue for a hash, and whether the flow has just claimed it.
//
// This is CAKE's set-associative hash. A flow takes any idle queue in the set of
// its home queue, and shares its home only if there is none. While a home is
// shared, no flow of that home moves to another queue, where it could overtake its
// own packets.
func (t *flowTable) lookup(hash uint32) (i int, claimed bool) {
	home := int(uint64(hash) * uint64(len(t.flows)) >> 32)
	if t.tags[home] == hash {
		return home, false
	}
	first := home &^ (ways - 1)
	set := t.tags[first:min(first+ways, len(t.tags))]
	for way, tag := range set {
		if tag == hash {
			return first + way, false
		}
	}
	if !t.flows[home].shared {
		for step := range ways {
			way := (home + step) & (ways - 1)
			if way < len(set) && !t.flows[first+way].listed {
				set[way] = hash
				return first + way, true
			}
		}
	}
	t.flows[home].shared = true
	return home, false
}

// push appends a frame to queue i.
func (t *flowTable) push(m *frame.Memory, i int, f frame.Frame, arrived time.Duration) {
	fl := &t.flows[i]
	m.Meta(f).Arrived = arrived
	if fl.packets == 0 {
		fl.head = f
		t.backlogged[i>>6] |= 1 << (i & 63)
		t.backloggedN++
	} else {
		m.Meta(fl.tail).Next = f
	}
	fl.tail = f
	fl.packets, fl.bytes = fl.packets+1, fl.bytes+f.Len()
	t.packets, t.bytes = t.packets+1, t.bytes+f.Len()
	if fl.bytes > t.flows[t.longest].bytes {
		t.longest = i
	}
}

// pop removes the first frame of queue i, which must have one.
func (t *flowTable) pop(m *frame.Memory, i int) frame.Frame {
	fl := &t.flows[i]
	f := fl.head
	fl.head = m.Meta(f).Next
	fl.packets, fl.bytes = fl.packets-1, fl.bytes-f.Len()
	t.packets, t.bytes = t.packets-1, t.bytes-f.Len()
	if fl.packets == 0 {
		fl.shared = false
		t.backlogged[i>>6] &^= 1 << (i & 63)
		t.backloggedN--
	}
	return f
}

// unlink removes the frame after previous in queue i. It must not be the last.
func (t *flowTable) unlink(m *frame.Memory, i int, previous frame.Frame) {
	fl, f := &t.flows[i], m.Meta(previous).Next
	m.Meta(previous).Next = m.Meta(f).Next
	fl.packets, fl.bytes = fl.packets-1, fl.bytes-f.Len()
	t.packets, t.bytes = t.packets-1, t.bytes-f.Len()
}

// nextBacklogged goes round the queues that hold a packet. There must be one.
func (t *flowTable) nextBacklogged() int {
	i := t.hand + 1
	for {
		if i >= len(t.flows) {
			i = 0
		}
		if rest := t.backlogged[i>>6] >> (i & 63); rest != 0 {
			t.hand = i + bits.TrailingZeros64(rest)
			return t.hand
		}
		i = i | 63 + 1
	}
}

// victim returns the queue that pays for an overflow. There must be a packet.
//
// RFC 8290 searches every queue for the longest. Here arrivals keep track of it,
// and a flood's queue is the longest as it arrives. If that queue has since fallen
// below the mean length, the next that is at least the mean takes its place. So a
// short queue never pays, and a search is rare and mostly brief.
func (t *flowTable) victim() int {
	for t.flows[t.longest].packets == 0 || t.flows[t.longest].bytes*t.backloggedN < t.bytes {
		t.longest = t.nextBacklogged()
	}
	return t.longest
}
