package qdisc

import (
	"encoding/binary"
	"errors"
	"math/bits"

	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/mapped"
	"github.com/weir-router/weir/internal/packet/frame"
)

// flowID is a flow's number. A leaf's own flow has the leaf's, so 0 is none.
type flowID = uint32

// flow is one queue and its algorithm's state, in one cache line.
type flow struct {
	head           frame.Frame // meaningful while packets > 0, as is tail
	key            flowKey
	tail           uint32 // a slot of the pool
	packets, bytes uint32
	next           flowID // in its tin's list
	deficit        int32  // the weighted bytes that it may still send in this round
	load           uint16 // how many ways its host's share was last split; 0 unless it is bulk
	flags          uint8
	recent         uint8 // see slide
	state          decision.State
}

const (
	listed  = 1 << iota // it is in one of its tin's lists
	inHosts             // it is counted in the table of hosts
	ofPair              // it is counted in its tin's pairFlows
)

// flowExtra is the part of a flow that few packets read.
type flowExtra struct {
	pair         hostPair    // under which it is counted, while it is inHosts
	beforeRecent frame.Frame // see slide
}

// flowKey says whose a flow is: a leaf, a kind of algorithm and a tin, above a hash.
type flowKey uint64

const tinBits, kindBits = 2, 7

func ownerOf(id LeafID, p *Profile, tin uint8) flowKey {
	return flowKey((id<<kindBits|uint32(p.kind))<<tinBits|uint32(tin)) << 32
}

func (k flowKey) owner() uint32 { return uint32(k >> 32) }
func (k flowKey) tin() uint8    { return uint8(k>>32) % mostTins }

// tag is never 0, which marks a way that has not been used.
func (k flowKey) tag() uint8 { return max(uint8(k)&^busy, 1) }

// sharerBit stands for a flow that has no queue of its own.
func (k flowKey) sharerBit() uint8 { return 1 << (k >> 7 & 7) }

// ways is how many queues a flow may choose among.
const ways = 8

// flowSet describes eight flows, so that one word says which may have a key and which are idle.
type flowSet struct {
	tags    [ways]uint8 // each with busy while its flow is listed
	sharers [ways]uint8 // the sharerBit of the flows that found the set full and joined that one
}

const (
	busy     = 0x80
	eachByte = 0x0101010101010101
)

// matching returns the busy bit of each way that has a tag.
func (s *flowSet) matching(tag uint8) uint64 {
	return (busy*eachByte - (binary.LittleEndian.Uint64(s.tags[:])&^(busy*eachByte) ^ uint64(tag)*eachByte)) & (busy * eachByte)
}

func firstWay(found uint64) uint32 { return uint32(bits.TrailingZeros64(found|1<<63)) / 8 }

// flowTable lends flows to the leaves. It is CAKE's set-associative hash. Each tin of each
// leaf has its own stretch of sets, as long as its profile's flows, and the stretches of
// different leaves overlap. A flow keeps its queue, and so what its algorithm has learned,
// until it is idle and another flow needs one.
type flowTable struct {
	flows      []flow // the leaves' own, and from first on those of the sets
	flowExtras []flowExtra
	sets       []flowSet
	first      flowID
	setMask    uint32
	hosts      countMap
}

// TableSize returns the size of a table that holds so many flows.
func TableSize(flows int) int { return 1 << bits.Len(uint(max(flows, ways)-1)) }

func (l *Leaves) reserveFlows(leaves, flows int) error {
	const perPage = 1024 // of any size, so that the table starts on one
	if leaves > perPage {
		leaves = (leaves + perPage - 1) &^ (perPage - 1)
	}
	l.first = flowID(leaves)
	return errors.Join(mapped.Own(l, &l.flows, leaves+flows), mapped.Own(l, &l.flowExtras, leaves+flows),
		mapped.Own(l, &l.sets, flows/ways), mapped.Own(l, &l.hosts.entries, countsPerFlow*flows))
}

// UseFlows sets the table's size to a result of TableSize. No flow may have been lent.
func (l *Leaves) UseFlows(flows int) {
	l.setMask = uint32(flows/ways - 1)
	l.hosts.use(countsPerFlow*flows, uint64(l.view.Random))
}

// locate returns the key of a parsed frame's flow in a leaf, and the number of its set.
func (t *flowTable) locate(id LeafID, p *Profile, meta *frame.Meta) (key flowKey, set uint32) {
	tin, hash, sets := p.byDSCP[meta.TOS>>2%64], uint64(meta.Hash), p.flows/ways
	if sets == 0 { // too few to choose among
		hash, sets = hash*uint64(p.flows)>>32, 1
	}
	return ownerOf(id, p, tin) | flowKey(hash), (id*0x9e3779b1 + uint32(tin)*sets + uint32(hash*uint64(sets)>>32)) & t.setMask
}

// guess returns the flow of a set that most likely has a key.
func (t *flowTable) guess(key flowKey, set uint32) flowID {
	return t.first + set*ways + firstWay(t.sets[set].matching(key.tag()))
}

// lookUp returns the flow that has a key, or 0.
func (t *flowTable) lookUp(key flowKey, set uint32) flowID {
	for m := t.sets[set].matching(key.tag()); m != 0; m &= m - 1 {
		if i := t.first + set*ways + firstWay(m); t.flows[i].key == key {
			return i
		}
	}
	return 0
}

// find returns the queue for a key of leaf q. A new flow takes an idle way of its set. If
// there is none it shares one that its tin has, and failing that spills into the leaf's own
// flow. It goes on sharing until that queue is idle, so it never overtakes its own packets.
func (t *flowTable) find(id LeafID, q *Leaf, key flowKey, set uint32) flowID {
	if i := t.lookUp(key, set); i != 0 {
		return i
	}
	s, first, bit := &t.sets[set], t.first+set*ways, key.sharerBit()
	for m := binary.LittleEndian.Uint64(s.sharers[:]) & (uint64(bit) * eachByte); m != 0; m &= m - 1 {
		if i := first + firstWay(m); t.flows[i].key.owner() == key.owner() {
			return i
		}
	}
	if q.spilled&bit != 0 {
		return id
	}
	idle := s.matching(0)
	if idle == 0 {
		idle = ^binary.LittleEndian.Uint64(s.tags[:]) & (busy * eachByte)
	}
	start := uint32(key >> 10)
	if idle != 0 {
		way := (start + firstWay(bits.RotateLeft64(idle, -8*int(start%ways)))) % ways
		s.tags[way], t.flows[first+way] = key.tag(), flow{key: key}
		return first + way
	}
	for step := range uint32(ways) {
		if way := (start + step) % ways; t.flows[first+way].key.owner() == key.owner() {
			s.sharers[way] |= bit
			return first + way
		}
	}
	q.spilled |= bit
	t.flows[id].key = key >> (32 + tinBits) << (32 + tinBits) // it belongs to the first tin
	return id
}

// setBusy tells flow i's set whether it is listed.
func (t *flowTable) setBusy(q *Leaf, i flowID, fl *flow, flag uint8) {
	if i < t.first {
		q.spilled &= -(flag / busy)
		return
	}
	s, way := &t.sets[(i-t.first)/ways], (i-t.first)%ways
	s.tags[way] = fl.key.tag() | flag
	if flag == 0 {
		s.sharers[way] = 0
	}
}
