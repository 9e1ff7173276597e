package forward

import (
	"encoding/binary"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/packet/frame"
)

var (
	le = binary.LittleEndian
	be = binary.BigEndian
)

// Router is the Forwarder of route mode. It takes a vector of packets through these
// stages, each a short loop, so that their cache misses overlap:
//
//	validate ─▶ look up ─▶ uRPF ─▶ adjacency ─▶ ECMP ─▶ on-link neighbour ─▶ rewrite
//
// A stage that no packet of the vector needs is skipped. The stages only ever forward.
// A packet that one of them cannot pass is an exception: it is left untouched for
// decide, which knows every rule and takes one packet at a time.
type Router struct {
	_      cacheline.Pad
	memory *frame.Memory
	views  *atomic.Pointer[View]
	seed   uint64 // for ECMP; differs between routers, so that their choices do

	view *View
	in   int
	port *Port

	vector
	_ cacheline.Pad
}

// vectorSize is the most packets in the stages at once. A set of them fits in a word,
// and their headers stay in the first-level cache and TLB from the first stage to the last.
const vectorSize = 64

// vector is what the stages tell each other, in a column for each fact.
type vector struct {
	headers
	routes      [vectorSize]fib.Value
	adjacencies [vectorSize]*Adjacency
	onLink      [vectorSize]*Neighbour // set where the adjacency has no gateway

	// Room for one stage's own work.
	keys   [vectorSize]fib.Key
	values [vectorSize]fib.Value
	hashes [vectorSize]uint32
}

// NewRouter returns a forwarder that reads the current view for each batch.
func NewRouter(memory *frame.Memory, views *atomic.Pointer[View], seed uint64) *Router {
	return &Router{memory: memory, views: views, seed: seed}
}

// Forward implements Forwarder.
func (r *Router) Forward(in int, frames []frame.Frame, decisions []Decision) bool {
	r.view, r.in = r.views.Load(), in
	r.port = &r.view.Ports[in]
	decisions = decisions[:len(frames)]
	for i := 0; i < len(frames); i += vectorSize {
		r.forwardVector(frames[i:min(i+vectorSize, len(frames))], decisions[i:])
	}
	return allSame(decisions)
}

func (r *Router) forwardVector(frames []frame.Frame, decisions []Decision) {
	r.validate(r.memory.Base(), frames, r.port, &r.view.own)
	if r.ipv4 != 0 {
		r.view.V4.Lookup4s(r.destinations[:len(frames)], r.routes[:])
	} else {
		clear(r.routes[:len(frames)]) // those of an older view may mean nothing in this one
	}
	if r.ipv6 != 0 {
		r.lookUp6(frames)
	}
	if r.ipv4 != 0 && r.port.RPF != NoRPF {
		r.filterReversePaths(len(frames))
	}
	needs := r.findAdjacencies(r.view.Groups, len(frames))
	if needs&needsECMP != 0 {
		r.selectPaths(frames)
	}
	if needs&needsNeighbour != 0 {
		r.findNeighbours(frames)
	}
	for exceptions := r.rewrite(r.memory.Base(), frames, decisions); exceptions != 0; exceptions &= exceptions - 1 {
		i := bits.TrailingZeros64(exceptions)
		decisions[i] = r.decide(&frames[i])
	}
}

// allSame compares the decisions with themselves, shifted by one, in a single memory comparison.
func allSame(decisions []Decision) bool {
	raw := unsafe.String((*byte)(unsafe.Pointer(&decisions[0])), 2*len(decisions))
	return raw[2:] == raw[:len(raw)-2]
}

func (r *Router) group(value fib.Value) *NextHopGroup { return r.view.Groups.of(value) }
