package forward

import (
	"encoding/binary"
	"sync/atomic"
	"unsafe"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

var (
	le = binary.LittleEndian
	be = binary.BigEndian
)

// Router is the Forwarder of route mode.
//
// Cache misses are made to overlap: plain IPv4 has its routes prefetched, and IPv6
// destinations are gathered and looked up together.
type Router struct {
	_      cacheline.Pad
	memory *frame.Memory
	views  *atomic.Pointer[View]
	seed   uint64 // for ECMP; differs between routers, so that their choices do

	view *View
	in   int
	port *Port

	plain  plain
	keys   [MaxBatch]fib.Key
	values [MaxBatch]fib.Value
	sixes  [MaxBatch]uint8 // the places of the IPv6 packets in keys
	nSixes int
	_      cacheline.Pad
}

// NewRouter returns a forwarder that reads the current view for each batch.
func NewRouter(memory *frame.Memory, views *atomic.Pointer[View], seed uint64) *Router {
	return &Router{memory: memory, views: views, seed: seed}
}

// Forward implements Forwarder.
func (r *Router) Forward(in int, frames []frame.Frame, decisions []Decision) bool {
	r.view, r.in, r.nSixes = r.views.Load(), in, 0
	r.port = &r.view.Ports[in]
	r.plain = plain{r.memory.Base(), r.view.V4.Root4(), r.view.Groups, &r.view.own, r.port.MAC, r.view.V4.DefaultRoute() % MaxGroups}
	decisions = decisions[:len(frames)]

	for i := 0; i < len(frames); {
		n := 0
		if r.port.Forward4 && be.Uint16(r.memory.Head(frames[i])[12:]) == packet.TypeIPv4 {
			n = r.input4(frames[i:], decisions[i:])
		}
		if n == 0 {
			decisions[i], n = r.classify(i, &frames[i]), 1
		}
		i += n
	}
	if r.nSixes > 0 {
		r.view.V6.Lookup6(r.keys[:r.nSixes], r.values[:])
		for j, i := range r.sixes[:r.nSixes] {
			decisions[i] = r.route6(&frames[i], r.group(r.values[j]))
		}
	}
	return allSame(decisions)
}

// allSame compares the decisions with themselves, shifted by one, in a single memory comparison.
func allSame(decisions []Decision) bool {
	raw := unsafe.String((*byte)(unsafe.Pointer(&decisions[0])), 2*len(decisions))
	return raw[2:] == raw[:len(raw)-2]
}

func (r *Router) group(value fib.Value) *NextHopGroup { return r.view.Groups[value%MaxGroups].Load() }

// classify decides a frame that is not plain IPv4, or queues it as IPv6.
func (r *Router) classify(i int, f *frame.Frame) Decision {
	h := r.memory.Head(*f)
	switch etherType := be.Uint16(h[12:]); {
	case f.Len() < packet.EthernetSize:
		return Dropped(drop.For.Malformed)
	case MAC(le.Uint64(h[:])&macMask) != r.port.MAC:
	case etherType == packet.TypeIPv4:
		return r.route4(f)
	case etherType == packet.TypeIPv6:
		if f.Len() < packet.EthernetSize+packet.IPv6Size || h[14]>>4 != 6 {
			return Dropped(drop.For.Malformed)
		}
		r.keys[r.nSixes], r.sixes[r.nSixes] = fib.Key{High: be.Uint64(h[38:]), Low: be.Uint64(h[46:])}, uint8(i)
		r.nSixes++
		return 0 // until the look-ups are done
	}
	return PuntLocal.To(r.in)
}

// selectECMP returns the adjacency that a packet's flow takes.
func (r *Router) selectECMP(t *NextHopGroup, f frame.Frame) *Adjacency {
	i := 0
	if len(t.Adjacencies) > 1 {
		hash := packet.FindIP(r.memory.Headers(f)).FlowHash(r.seed)
		for hash > t.Adjacencies[i].upTo {
			i++
		}
	}
	return &t.Adjacencies[i]
}

// resolve writes the link addresses for an adjacency, and reports whether the
// neighbour's is known. onLink names the destination as a neighbour.
func (r *Router) resolve(h *frame.Head, adjacency *Adjacency, onLink NeighbourKey) bool {
	neighbour := adjacency.Gateway
	if neighbour == nil {
		if neighbour = r.view.Neighbours.Find(onLink); neighbour == nil {
			return false
		}
	}
	mac, ok := neighbour.use()
	if ok {
		setMACs(h, mac, adjacency.Source)
	}
	return ok
}

func setMACs(h *frame.Head, to, from MAC) {
	le.PutUint64(h[:], uint64(to|from<<48))
	le.PutUint32(h[8:], uint32(from>>16))
}
