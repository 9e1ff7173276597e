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
	profile decision.PIE
	state   decision.State
	queue   decision.Queue
	limit   int
	ecn     bool
}

func pieOf(p Params) decision.PIE {
	return decision.PIE{Target: p.Target, TUpdate: p.TUpdate, MaxBurst: p.MaxBurst, Alpha: p.Alpha, Beta: p.Beta, MeanPacket: p.MeanPacket}
}

func buildPIE(p Params) (Manager, error) { return new(pieOf(p)), nil }

// NewPIE returns the state of an empty queue. p must be resolved.
func NewPIE(p Params) *PIE {
	p.MeanPacket = 1 // a Batch gives no lengths, so each packet is taken to be a mean one
	return &PIE{profile: pieOf(p), queue: decision.Queue{Random: decision.NewRandom(p.Seed)}, limit: p.Limit, ecn: p.ECN}
}

// Departed tells p how long the packet that just left had waited. When it was
// the last in the queue, pass 0.
func (p *PIE) Departed(now, waited time.Duration) {
	p.queue.Now, p.queue.Sojourn, p.queue.Packets = now, waited, 1
	p.profile.Depart(&p.state, &p.queue)
}

// Decide gives the verdicts on a batch.
func (p *PIE) Decide(b Batch) (v Verdicts) {
	q := &p.queue
	q.Now, q.Bytes = b.Now, b.Queue
	for i := range b.Packets {
		if q.Bytes >= p.limit {
			v.Overflow |= 1 << i
			p.profile.Overflowed(&p.state, b.Now)
			continue
		}
		switch verdict := p.profile.Arrive(&p.state, q); {
		case verdict == decision.Pass:
			q.Bytes++
		case verdict == decision.Signal && p.ecn && b.ECT.Has(i):
			v.Marked |= 1 << i
			q.Bytes++
		default:
			v.Early |= 1 << i
		}
	}
	return v
}
