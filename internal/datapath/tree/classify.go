package tree

import (
	"encoding/binary"
	"net/netip"
	"sync/atomic"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/nat"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

// classifier says how frames are matched to classes. It never changes.
type classifier struct {
	*prefixes
	direction subscriber.Direction
	depth     packet.Depth // the deepest that any circuit's queue reads
	stamp     uint64       // tells its results from any other's
}

var classifiers atomic.Uint32

func newClassifier(p *prefixes, d subscriber.Direction, depth packet.Depth) *classifier {
	return &classifier{p, d, depth, uint64(classifiers.Add(1)) << 32}
}

func (t *Tree) parse(c *classifier, frames []frame.Frame) {
	if c.depth != packet.Unparsed {
		packet.Parse(t.memory, frames, c.depth, t.seed)
	}
	if translated := t.translated(c); translated != nil && c.depth == packet.Hosts {
		translated.Resolve(t.memory, frames)
	}
}

// classify parses up to a batch of frames, and finds their classes. Any worker may call it.
func (t *Tree) classify(c *classifier, frames []frame.Frame, slots *[qdisc.MaxBatch]fib.Value) {
	t.parse(c, frames)
	t.lookUp(c, frames, slots)
}

// lookUp finds the classes of frames that need not have been parsed.
func (t *Tree) lookUp(c *classifier, frames []frame.Frame, slots *[qdisc.MaxBatch]fib.Value) {
	translated := t.translated(c)

	// Untagged IPv4 is read in place. The others are left for later.
	const plainIPv4, sourceAt, destinationAt = packet.TypeIPv4<<8 | 0x45, 26, 30
	var addresses [qdisc.MaxBatch]uint32
	var others [qdisc.MaxBatch]uint8
	base, at, n := t.memory.Base(), destinationAt, 0
	if c.direction == subscriber.Up {
		at = sourceAt
	}
	for i, f := range frames {
		head := base.Head(f)
		addresses[i%qdisc.MaxBatch] = binary.BigEndian.Uint32(head[at:])
		if binary.BigEndian.Uint32(head[12:])>>8 != plainIPv4 || f.Len() < packet.EthernetSize+packet.IPv4Size || translated != nil {
			others[n%qdisc.MaxBatch] = uint8(i)
			n++
		}
	}
	if n == 0 {
		c.v4.Lookup4s(addresses[:len(frames)], slots[:])
		return
	}
	t.classifyOthers(c, translated, frames, others[:n], &addresses, slots)
}

func (t *Tree) classifyOthers(c *classifier, translated *nat.Table, frames []frame.Frame, others []uint8, addresses *[qdisc.MaxBatch]uint32, slots *[qdisc.MaxBatch]fib.Value) {
	var keys [qdisc.MaxBatch]fib.Key
	var found [qdisc.MaxBatch]fib.Value
	var sixes [qdisc.MaxBatch]uint8
	var inside [4]byte
	n, notIP := 0, others[:0]
	for _, i := range others {
		addresses[i] = 0
		switch a := t.address(c, translated, frames[i], &inside); len(a) {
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

// translated returns the table in which sources must be looked up, or nil. A packet on its
// way down has its inside address again by the time that it reaches the port.
func (t *Tree) translated(c *classifier) *nat.Table {
	if table := t.nat.Load(); table != nil && c.direction == subscriber.Up && table.Len() > 0 {
		return table
	}
	return nil
}

// address returns the subscriber's address in a frame, or nil if it is not IP. One from
// before a translation is written to inside.
func (t *Tree) address(c *classifier, translated *nat.Table, f frame.Frame, inside *[4]byte) []byte {
	ip := packet.FindIPInHead(t.memory, f)
	if c.direction == subscriber.Down {
		return ip.Destination()
	}
	source := ip.Source()
	if translated != nil && len(source) == len(inside) {
		if host, ok := translated.Host(ip.Tuple()); ok {
			binary.BigEndian.PutUint32(inside[:], host)
			return inside[:]
		}
	}
	return source
}

func (t *Tree) addressOf(f frame.Frame) netip.Addr {
	var inside [4]byte
	c := t.classifier.Load()
	a, _ := netip.AddrFromSlice(t.address(c, t.translated(c), f, &inside))
	return a
}
