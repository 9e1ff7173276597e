package qdisc

import (
	"fmt"
	"reflect"
	"slices"
	"sync"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
)

// defaultFlows and FullFrame are the queues and the quantum of an algorithm that has no
// keys for them.
const defaultFlows = 1024

// Profile is a queue's settings, compiled for any number of leaves of one goroutine.
type Profile struct {
	layout
	needs       decision.Needs
	marks       bool
	hostEnd     hostEnd
	smallPacket uint8 // the longest that a tin's allowance pays for
	quantum     int32
	limit       int
	managers    [mostTins]decision.Manager // each at its tin's rate

	byDSCP      [64]uint8
	timePerByte [mostTins]float32 // nanoseconds, at each tin's rate
}

// layout is what decides where a leaf's packets wait, and how their states are read.
type layout struct {
	borrows   bool // flows from the table; otherwise all packets wait in the leaf's own
	depth     packet.Depth
	kind      uint8 // numbers the manager's type
	tins      uint8
	spareAcks int8   // redundant ACKs that the filter leaves in a queue; -1 if it is off
	flows     uint32 // in each tin
	isolation aqm.Isolation
	diffserv  aqm.Diffserv
}

// NewProfile compiles p, which must be resolved, around its manager. least is how far frames
// are parsed anyway.
func NewProfile(p aqm.Params, manager decision.Manager, least packet.Depth) (_ *Profile, err error) {
	profile := &Profile{layout: layoutOf(p, least), needs: decision.NeedsOf(manager), marks: p.ECN, hostEnd: hostEnds[p.Isolation()], quantum: FullFrame, limit: p.Limit}
	if p.Algorithm == aqm.FQCoDelQueue || p.Algorithm == aqm.CakeQueue {
		profile.quantum = int32(p.Quantum)
	}
	// fq-codel keeps to RFC 8290. An ACK filter is for links full of ACKs, where longer turns only add delay.
	if p.Algorithm != aqm.FQCoDelQueue && profile.spareAcks < 0 {
		profile.smallPacket = 160 // a pure ACK with its options and any framing
	}
	profile.managers[0], profile.timePerByte[0] = manager, 8e9/float32(p.Rate)
	for i, class := range tinClasses[profile.diffserv] {
		tin, inTin := i+1, p
		inTin.Rate /= class.divisor
		if profile.managers[tin], err = aqm.NewManager(inTin); err != nil {
			return nil, err
		}
		profile.timePerByte[tin] = 8e9 / float32(inTin.Rate)
		for _, dscp := range class.dscps {
			profile.byDSCP[dscp] = uint8(tin)
		}
	}
	profile.kind, err = kindOf(manager)
	return profile, err
}

func layoutOf(p aqm.Params, least packet.Depth) layout {
	l := layout{depth: least, spareAcks: -1, flows: 1, isolation: p.Isolation()}
	if p.Algorithm == aqm.CakeQueue {
		l.diffserv, l.spareAcks = p.Diffserv, spareAcks[p.AckFilter]
	}
	l.tins = uint8(1 + len(tinClasses[l.diffserv]))
	l.borrows = l.isolation != aqm.IsolateNone || l.tins > 1
	switch l.isolation {
	case aqm.IsolateNone:
		if p.ECN || l.borrows || l.spareAcks >= 0 {
			l.depth = max(least, packet.Offsets)
		}
		return l
	case aqm.IsolateFlows:
		l.depth = packet.Flow
	default:
		l.depth = packet.Hosts
	}
	if l.flows = defaultFlows; p.Algorithm == aqm.FQCoDelQueue || p.Algorithm == aqm.CakeQueue {
		l.flows = uint32(p.Flows)
	}
	return l
}

var kinds struct {
	sync.Mutex // guards types, which only grows
	types      []reflect.Type
}

// kindOf numbers the types of managers, so that a flow's key can say whose state it holds.
func kindOf(m decision.Manager) (uint8, error) {
	kinds.Lock()
	defer kinds.Unlock()
	kind := slices.Index(kinds.types, reflect.TypeOf(m))
	if kind < 0 {
		kind, kinds.types = len(kinds.types), append(kinds.types, reflect.TypeOf(m))
	}
	if kind >= 1<<kindBits {
		return 0, fmt.Errorf("more than %d types of algorithm are in use; register fewer", 1<<kindBits)
	}
	return uint8(kind), nil
}

// Depth says how far frames must be parsed before they are offered.
func (p *Profile) Depth() packet.Depth { return p.depth }

// TimePerByte returns the nanoseconds that a byte takes at the rate that the profile was compiled for.
func (p *Profile) TimePerByte() float32 { return p.timePerByte[0] }

// Flows returns the most flows that one leaf borrows.
func (p *Profile) Flows() int {
	if !p.borrows {
		return 0
	}
	return int(p.tins) * int(max(p.flows, ways))
}

// CanBypass reports whether a packet that would leave an empty leaf at once may go past it.
func (p *Profile) CanBypass() bool { return p.needs&decision.LightLoad == 0 }

// ShareState has the leaves' flows keep a common state, which under a curve is the average.
func (p *Profile) ShareState() { p.needs |= decision.LinkState }
