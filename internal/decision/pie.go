package decision

import "time"

// PIEProfile holds the parameters of RFC 8033.
type PIEProfile struct {
	Target, TUpdate, MaxBurst time.Duration
	Alpha, Beta               float64
	MeanPacket, Limit         int
	ECN                       bool
}

// PIE is RFC 8033's controller for one queue, with delay taken from timestamps
// and with its optional ECN threshold (5.1), derandomisation (5.4) and cap on
// increases (5.5). The zero value is an empty queue's.
type PIE struct {
	probability float64
	accumulated float64 // the sum of probability since the last drop
	delay, old  time.Duration
	burst       time.Duration // how much of the burst allowance is spent
	nextUpdate  time.Duration
}

// Departed tells c the sojourn time of the packet that just left. When it was the
// last in the queue, pass 0.
func (c *PIE) Departed(p *PIEProfile, now, sojourn time.Duration) {
	c.catchUp(p, now)
	c.delay = sojourn
}

// Accept reports whether a whole batch passes, whatever the lengths of its packets.
func (c *PIE) Accept(p *PIEProfile, b Batch) bool {
	c.catchUp(p, b.Now)
	return c.calm(p) && b.Queue+b.Packets <= p.Limit
}

// Decide gives the verdicts on a batch that finds queued bytes waiting.
func (c *PIE) Decide(p *PIEProfile, random *Random, b Batch, queued int, lengths []int32) (v Verdicts) {
	c.catchUp(p, b.Now)
	calm, marking := c.calm(p), c.marking(p)
	for i := range b.Packets {
		switch {
		case b.Queue >= p.Limit:
			v.Overflow |= 1 << i
			c.accumulated = 0
		case queued <= p.spared():
			b.Queue++
			queued += int(lengths[i])
		case calm || !c.draw(random):
			b.Queue++
		case marking && b.ECT>>i&1 != 0:
			v.Marked |= 1 << i
			b.Queue++
		default:
			v.Early |= 1 << i
		}
	}
	return v
}

// DecideOne gives the verdict on one arrival, without regard to the limit.
func (c *PIE) DecideOne(p *PIEProfile, random *Random, now time.Duration, queued int) Verdict {
	c.catchUp(p, now)
	switch {
	case c.calm(p) || queued <= p.spared() || !c.draw(random):
		return Pass
	case c.marking(p):
		return Signal
	}
	return Early
}

// spared returns the queue, in bytes, up to which no arrival is dropped (4.1).
func (p *PIEProfile) spared() int { return 2 * p.MeanPacket }

func (c *PIE) calm(p *PIEProfile) bool {
	return c.burst < p.MaxBurst || c.old < p.Target/2 && c.probability < 0.2
}

func (c *PIE) marking(p *PIEProfile) bool { return p.ECN && c.probability < 0.1 }

// draw is a coin toss that avoids drops very close together or very far apart.
func (c *PIE) draw(random *Random) bool {
	if c.probability == 0 {
		c.accumulated = 0
	}
	c.accumulated += c.probability
	if c.accumulated < 0.85 || c.accumulated < 8.5 && float64(random.next()>>11) >= c.probability*(1<<53) {
		return false
	}
	c.accumulated = 0
	return true
}

// catchUp runs the periodic updates that have fallen due. It skips the rest
// once the controller is at rest, so a long silence costs little.
func (c *PIE) catchUp(p *PIEProfile, now time.Duration) {
	const most = 10000
	for i := 0; now >= c.nextUpdate; i++ {
		if i == most || c.probability == 0 && c.delay == 0 && c.old == 0 && c.burst == 0 {
			c.nextUpdate = now + p.TUpdate
			return
		}
		c.update(p)
		c.nextUpdate += p.TUpdate
	}
}

func (c *PIE) update(p *PIEProfile) {
	change := p.Alpha*(c.delay-p.Target).Seconds() + p.Beta*(c.delay-c.old).Seconds()
	// Auto-tuning: half the gain below 0.1, and a quarter of that for each
	// further factor of ten, down to 1/2048.
	divisor := 2.0
	gain := 1.0
	for _, bound := range [...]float64{1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6} {
		if c.probability < bound {
			gain = 1 / divisor
		}
		divisor *= 4
	}
	change *= gain
	if c.probability >= 0.1 {
		change = min(change, 0.02)
	}
	c.probability += change
	if c.delay == 0 && c.old == 0 {
		c.probability *= 0.98
	}
	c.probability = min(max(c.probability, 0), 1)

	c.burst = min(c.burst+p.TUpdate, p.MaxBurst)
	if c.probability == 0 && max(c.delay, c.old) < p.Target/2 {
		c.burst = 0
	}
	c.old = c.delay
}
