package aqm

import (
	"cmp"
	"time"

	"github.com/weir-router/weir/internal/decision"
)

func pieDefaults(p *Params) {
	p.Target = cmp.Or(p.Target, slowLinkTarget(p, 15*time.Millisecond))
	p.TUpdate = cmp.Or(p.TUpdate, 15*time.Millisecond)
	p.MaxBurst = cmp.Or(p.MaxBurst, 150*time.Millisecond)
	p.Alpha, p.Beta = cmp.Or(p.Alpha, 0.125), cmp.Or(p.Beta, 1.25)
	p.Limit = cmp.Or(p.Limit, max(1000, p.defaultLimit()))
}

// PIE is RFC 8033's controller for one queue, with delay taken from timestamps
// and with its optional ECN threshold (5.1), derandomisation (5.4) and cap on
// increases (5.5).
type PIE struct {
	profile decision.PIEProfile
	state   decision.PIE
	random  decision.Random
	lengths [MaxBatch]int32 // a Batch gives none, so each packet is taken to be a mean one
}

// NewPIE returns the state of an empty queue. p must be resolved.
func NewPIE(p Params) *PIE {
	pie := &PIE{random: decision.Random(p.Seed), profile: decision.PIEProfile{
		Target: p.Target, TUpdate: p.TUpdate, MaxBurst: p.MaxBurst, Alpha: p.Alpha, Beta: p.Beta, MeanPacket: 1, Limit: p.Limit, ECN: p.ECN,
	}}
	for i := range pie.lengths {
		pie.lengths[i] = 1
	}
	return pie
}

// Departed tells p how long the packet that just left had waited. When it was
// the last in the queue, pass 0.
func (p *PIE) Departed(now, waited time.Duration) { p.state.Departed(&p.profile, now, waited) }

// Decide gives the verdicts on a batch.
func (p *PIE) Decide(b Batch) Verdicts {
	return verdictsOf(p.state.Decide(&p.profile, &p.random, b.internal(), b.Queue, p.lengths[:]))
}
