package aqm

import (
	"cmp"
	"time"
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
	params      Params
	random      wyrand
	probability float64
	accumulated float64 // the sum of probability since the last drop
	delay, old  time.Duration
	allowance   time.Duration // how much longer a burst may pass
	nextUpdate  time.Duration
}

// NewPIE returns the state of an empty queue. p must be resolved.
func NewPIE(p Params) *PIE { return &PIE{params: p, random: wyrand(p.Seed), allowance: p.MaxBurst} }

// Departed tells p how long the packet that just left had waited. When it was
// the last in the queue, pass 0.
func (p *PIE) Departed(now, waited time.Duration) {
	p.catchUp(now)
	p.delay = waited
}

// Decide gives the verdicts on a batch.
func (p *PIE) Decide(b Batch) (v Verdicts) {
	p.catchUp(b.Now)
	calm := p.allowance > 0 || p.old < p.params.Target/2 && p.probability < 0.2
	marking := p.params.ECN && p.probability < 0.1
	for i := range b.Packets {
		switch {
		case b.Queue >= p.params.Limit:
			v.Overflow |= 1 << i
			p.accumulated = 0
		case calm || b.Queue <= 2 || !p.draw():
			b.Queue++
		case marking && b.ECT.Has(i):
			v.Marked |= 1 << i
			b.Queue++
		default:
			v.Early |= 1 << i
		}
	}
	return v
}

// draw is a coin toss that avoids drops very close together or very far apart.
func (p *PIE) draw() bool {
	if p.probability == 0 {
		p.accumulated = 0
	}
	p.accumulated += p.probability
	if p.accumulated < 0.85 || p.accumulated < 8.5 && float64(p.random.next()>>11) >= p.probability*(1<<53) {
		return false
	}
	p.accumulated = 0
	return true
}

// catchUp runs the periodic updates that have fallen due. It skips the rest
// once the controller is at rest, so a long silence costs little.
func (p *PIE) catchUp(now time.Duration) {
	const most = 10000
	for i := 0; now >= p.nextUpdate; i++ {
		if i == most || p.probability == 0 && p.delay == 0 && p.old == 0 && p.allowance == p.params.MaxBurst {
			p.nextUpdate = now + p.params.TUpdate
			return
		}
		p.update()
		p.nextUpdate += p.params.TUpdate
	}
}

func (p *PIE) update() {
	change := p.params.Alpha*(p.delay-p.params.Target).Seconds() + p.params.Beta*(p.delay-p.old).Seconds()
	// Auto-tuning: half the gain below 0.1, and a quarter of that for each
	// further factor of ten, down to 1/2048.
	divisor := 2.0
	gain := 1.0
	for _, bound := range [...]float64{1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6} {
		if p.probability < bound {
			gain = 1 / divisor
		}
		divisor *= 4
	}
	change *= gain
	if p.probability >= 0.1 {
		change = min(change, 0.02)
	}
	p.probability += change
	if p.delay == 0 && p.old == 0 {
		p.probability *= 0.98
	}
	p.probability = min(max(p.probability, 0), 1)

	p.allowance = max(p.allowance-p.params.TUpdate, 0)
	if p.probability == 0 && max(p.delay, p.old) < p.params.Target/2 {
		p.allowance = p.params.MaxBurst
	}
	p.old = p.delay
}
