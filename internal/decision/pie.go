package decision

import "time"

// PIE is the controller of RFC 8033, with delay taken from timestamps and with its
// optional ECN threshold (5.1), derandomisation (5.4) and cap on increases (5.5).
type PIE struct {
	Passive
	Target, TUpdate, MaxBurst time.Duration
	Alpha, Beta               float64
	MeanPacket                int
}

// PIEState is one queue's state. Its times are in microseconds, which it holds in 32 bits.
type PIEState struct {
	probability float32
	accumulated float32 // the sum of probability since the last drop
	delay, old  uint32
	burst       uint32 // how much of the burst allowance is spent
	updated     uint32 // wraps
}

func micros(t time.Duration) uint32 { return uint32(t / time.Microsecond) }

// Needs implements the method that NeedsOf asks.
func (*PIE) Needs() Needs { return Arrivals | Departures | LightLoad }

// Arrive implements Manager. A queue of up to two mean packets is spared (4.1).
func (p *PIE) Arrive(s *State, q *Queue) Verdict {
	c := as[PIEState](s)
	p.catchUp(c, q.Now)
	calm := c.burst < micros(p.MaxBurst) || c.old < micros(p.Target/2) && c.probability < 0.2
	switch {
	case calm || q.Bytes <= 2*p.MeanPacket || !c.draw(&q.Random):
		return Pass
	case c.probability < 0.1:
		return Signal
	}
	return Early
}

// Depart implements Manager. It only measures.
func (p *PIE) Depart(s *State, q *Queue) Verdict {
	c := as[PIEState](s)
	p.catchUp(c, q.Now)
	if c.delay = 0; q.Packets > 0 {
		c.delay = micros(min(q.Sojourn, time.Hour))
	}
	return Pass
}

// Overflowed implements Manager.
func (*PIE) Overflowed(s *State, _ time.Duration) { as[PIEState](s).accumulated = 0 }

// draw is a coin toss that avoids drops very close together or very far apart.
func (c *PIEState) draw(random *Random) bool {
	if c.probability == 0 {
		c.accumulated = 0
	}
	c.accumulated += c.probability
	if c.accumulated < 0.85 || c.accumulated < 8.5 && random.Float64() >= float64(c.probability) {
		return false
	}
	c.accumulated = 0
	return true
}

// catchUp runs the periodic updates that have fallen due. It skips the rest
// once the controller is at rest, so a long silence costs little.
func (p *PIE) catchUp(c *PIEState, now time.Duration) {
	const most = 1000
	for i, period := 0, micros(p.TUpdate); micros(now)-c.updated >= period; i++ {
		if i == most || c.probability == 0 && c.delay|c.old|c.burst == 0 {
			c.updated = micros(now)
			return
		}
		p.update(c)
		c.updated += period
	}
}

func (p *PIE) update(c *PIEState) {
	delay, probability := float64(c.delay)*1e-6, float64(c.probability)
	change := p.Alpha*(delay-p.Target.Seconds()) + p.Beta*(delay-float64(c.old)*1e-6)
	// Auto-tuning: half the gain below 0.1, and a quarter of that for each
	// further factor of ten, down to 1/2048.
	divisor := 2.0
	gain := 1.0
	for _, bound := range [...]float64{1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6} {
		if probability < bound {
			gain = 1 / divisor
		}
		divisor *= 4
	}
	change *= gain
	if probability >= 0.1 {
		change = min(change, 0.02)
	}
	probability += change
	if c.delay|c.old == 0 {
		probability *= 0.98
	}
	c.probability = float32(min(max(probability, 0), 1))

	c.burst = min(c.burst+micros(p.TUpdate), micros(p.MaxBurst))
	if c.probability == 0 && max(c.delay, c.old) < micros(p.Target/2) {
		c.burst = 0
	}
	c.old = c.delay
}
