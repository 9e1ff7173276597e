package tree

import (
	"cmp"
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

// classifier says how frames are matched to circuits. It never changes.
type classifier struct {
	*prefixes // nil on a port without subscribers
	direction subscriber.Direction
	depth     packet.Depth // the deepest that any circuit's queue reads
	least     packet.Depth // the part of that which the port's framing needs
	stamp     frame.Frame  // tells its results from any other's, and from any frame
	spare     []slot       // the circuits for unlisted addresses, or nil
	division
}

var classifiers atomic.Uint32

func newClassifier(p *plan, depth packet.Depth) *classifier {
	stamp := cmp.Or(p.shard.stamp, classifiers.Add(1))<<2 | uint32(depth) | 1<<31
	return &classifier{p.Layout.prefixes, p.Direction, depth, p.Parsed, frame.Frame(stamp) << 32, p.Layout.spare(), p.division}
}

// Classify does for the owner, in any worker, all that needs the bytes of up to a batch of frames. It
// leaves each one's circuit in the side array, where the link to the next packet will be. Unless
// parts is empty, it also appends each frame to its shard's part.
func (t *Tree) Classify(frames []frame.Frame, parts [][]frame.Frame) {
	var slots [qdisc.MaxBatch]slot
	c := t.classifier.Load()
	t.lookUp(c, frames, &slots)
	t.parse(c, frames, slots[:])
	for i, f := range frames {
		t.memory.Meta(f).Next = c.stamp | frame.Frame(slots[uint8(i)])
	}
	switch {
	case len(parts) == 0:
	case c.groupOf == nil: // a reload has just ended the sharding
		parts[0] = append(parts[0], frames...)
	default:
		var partOf [groups]*[]frame.Frame
		for group := range partOf {
			partOf[group] = &parts[group%len(parts)]
		}
		for i, f := range frames {
			part := partOf[c.groupOf[slots[uint8(i)]]]
			*part = append(*part, f)
		}
	}
}

// recall copies what Classify left to t.slots, and reports whether all is c's work. It is not
// if a reload came between, or the frames arrived before there was a tree.
func (t *Tree) recall(c *classifier, frames []frame.Frame) bool {
	var stale frame.Frame
	for i, f := range frames {
		left := t.memory.Meta(f).Next
		t.slots[uint8(i)], stale = slot(left), stale|(left^c.stamp)
	}
	return stale>>32 == 0
}

// parse fills the side array as far as the queues read it. In the control class each sender on
// the link is a flow, so that one cannot crowd the others out.
func (t *Tree) parse(c *classifier, frames []frame.Frame, slots []slot) {
	if c.depth != packet.Unparsed {
		packet.Parse(t.memory, frames, c.depth, t.seed)
	}
	if c.depth >= packet.Flow {
		packet.Identify(t.memory, frames)
	}
	if c.prefixes == nil {
		return
	}
	for i, s := range slots[:len(frames)] {
		if s == controlSlot {
			sender := binary.BigEndian.Uint64(t.memory.Head(frames[i])[4:]) << 16
			t.memory.Meta(frames[i]).Hash = uint32((sender ^ t.seed) * 0x9e3779b97f4a7c15 >> 32)
		}
	}
}

// lookUp finds the circuits of frames that need not have been parsed.
func (t *Tree) lookUp(c *classifier, frames []frame.Frame, slots *[qdisc.MaxBatch]slot) {
	if c.prefixes == nil {
		for i := range frames {
			slots[uint8(i)] = unmatchedSlot
		}
		return
	}
	// Untagged IPv4 is read in place. The others are left for later, as is an upload that
	// Linux may have translated.
	const plainIPv4, sourceAt, destinationAt = packet.TypeIPv4<<8 | 0x45, 26, 30
	var addresses [qdisc.MaxBatch]uint32
	var others [qdisc.MaxBatch]uint8
	base, at, n, up := t.memory.Base(), destinationAt, 0, c.direction == subscriber.Up
	if up {
		at = sourceAt
	}
	for i, f := range frames {
		head := base.Head(f)
		addresses[uint8(i)] = binary.BigEndian.Uint32(head[at:])
		if binary.BigEndian.Uint32(head[12:])>>8 != plainIPv4 || f.Len() < packet.EthernetSize+packet.IPv4Size || up && t.memory.Origin(f) != nil {
			others[uint8(n)] = uint8(i)
			n++
		}
	}
	values := (*[qdisc.MaxBatch]fib.Value)(unsafe.Pointer(slots))
	if n == 0 {
		c.v4.Lookup4s(addresses[:len(frames)], values[:])
	} else {
		t.lookUpOthers(c, frames, others[:n], &addresses, values)
	}
	for i, s := range slots[:len(frames)] {
		if s == unmatchedSlot && packet.IsLinkControl(t.memory.Headers(frames[i])) {
			slots[i] = controlSlot
		}
	}
}

func (t *Tree) lookUpOthers(c *classifier, frames []frame.Frame, others []uint8, addresses *[qdisc.MaxBatch]uint32, slots *[qdisc.MaxBatch]fib.Value) {
	var keys [qdisc.MaxBatch]fib.Key
	var found [qdisc.MaxBatch]fib.Value
	var sixes [qdisc.MaxBatch]uint8
	n, notIP := 0, others[:0]
	for _, i := range others {
		addresses[i] = 0
		switch a := t.address(c, frames[i]); len(a) {
		case 4:
			addresses[i] = binary.BigEndian.Uint32(a)
		case 16:
			keys[n], sixes[n] = fib.Key{High: binary.BigEndian.Uint64(a), Low: binary.BigEndian.Uint64(a[8:])}, i
			n++
		default:
			notIP = append(notIP, i)
		}
	}
	c.v4.Lookup4s(addresses[:len(frames)], slots[:])
	c.v6.Lookup6(keys[:n], found[:])
	for j, i := range sixes[:n] {
		slots[i] = found[j]
	}
	for _, i := range notIP {
		slots[i] = fib.Value(unmatchedSlot)
	}
}

// address returns the subscriber's address in a frame, or nil if it is not IP. A packet on its
// way down has its inside address again by the time that it reaches the port.
func (t *Tree) address(c *classifier, f frame.Frame) []byte {
	if c.direction == subscriber.Up {
		return packet.Sender(t.memory, f)
	}
	return packet.FindIPInHead(t.memory, f).Destination()
}
