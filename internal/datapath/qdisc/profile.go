package qdisc

import (
	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	mostTins = 4
	// mostInLeaf keeps a leaf's bytes within 32 bits.
	mostInLeaf = 1 << 18
)

// Profile is a discipline and its algorithm, compiled for any number of leaves of one
// goroutine.
type Profile struct {
	manager
	layout
	limit   int
	quantum int              // with deficitShift fraction bits
	ladder  *decision.Ladder // nil unless the curve depends on the load or adapts

	byDSCP  [64]uint8
	perByte [mostTins]float32 // nanoseconds, at each tin's rate
}

// layout is what decides where a leaf's packets wait.
type layout struct {
	pooled    bool // in flow queues, and not in the leaf itself
	depth     packet.Depth
	tins      int
	spareAcks int
}

// NewProfile compiles p, which must be resolved. least is how far frames are parsed anyway.
func NewProfile(p aqm.Params, least packet.Depth) (*Profile, error) {
	profile := &Profile{limit: min(p.Limit, mostInLeaf), quantum: fullFrame << deficitShift, layout: layoutOf(p, least)}
	c := Config{Params: p}
	if info, _ := aqm.Lookup(string(p.Algorithm)); info.HasCurve() {
		red, err := aqm.NewRED(p)
		if err != nil {
			return nil, err
		}
		compiled := (*decision.Compiled)(red)
		c.Curve = compiled.Decider()
		if profile.ladder, err = compiled.Ladder(); err != nil {
			return nil, err
		}
	}
	profile.manager = newManager(c)
	switch {
	case p.Isolation() == aqm.IsolateNone:
		profile.quantum = frame.MaxLen >> 8 << deficitShift
	case p.Algorithm == aqm.FQCoDelQueue || p.Algorithm == aqm.CakeQueue:
		profile.quantum = p.Quantum << deficitShift
	}
	if profile.tins > 1 {
		for i, class := range classes[p.Diffserv] {
			profile.perByte[i] = 8e9 * float32(class.divisor) / float32(p.Rate)
			for _, dscp := range class.dscps {
				profile.byDSCP[dscp] = uint8(i)
			}
		}
	}
	return profile, nil
}

func layoutOf(p aqm.Params, least packet.Depth) layout {
	l := layout{pooled: p.Isolation() != aqm.IsolateNone || p.Algorithm == aqm.CakeQueue, depth: least, tins: 1, spareAcks: spareAcks(p)}
	if suitsTins(p) {
		l.tins = len(classes[p.Diffserv])
	}
	switch {
	case p.Isolation() == aqm.IsolateHosts:
		l.depth = packet.Hosts
	case p.Isolation() == aqm.IsolateFlows:
		l.depth = packet.Flow
	case p.ECN || l.pooled:
		l.depth = packet.Offsets
	}
	return l
}

// Depth says how far frames must be parsed before they are offered.
func (p *Profile) Depth() packet.Depth { return p.depth }

// Pooled reports whether its leaves need a [FlowPool].
func (p *Profile) Pooled() bool { return p.pooled }

// CanBypass reports whether a packet that would leave an empty leaf at once may go past it.
// PIE, and the curves that follow the load, have to see every packet.
func (p *Profile) CanBypass() bool { return p.ladder == nil && p.kind != byPIE }

// Fits reports whether a leaf's packets can stay where old put them.
func (p *Profile) Fits(old *Profile) bool {
	return p.layout == old.layout && (!p.pooled || p.kind == old.kind)
}

// arriving gives the verdict on a packet that is about to join a queue of leaf q.
func (p *Profile) arriving(env *Env, q *Leaf, s *learned, a decision.FlowArrival) decision.Verdict {
	switch {
	case p.kind == byPIE:
		return s.pie().DecideOne(p.pie, &env.Random, a.Now, a.Bytes)
	case p.ladder != nil:
		return p.ladder.Arrive(&q.rung, s.red(), a).DecideFlow(s.red(), a)
	}
	return p.curve.DecideFlow(s.red(), a)
}
