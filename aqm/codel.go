package aqm

import (
	"cmp"
	"math"
	"time"
)

// codelDefaults takes RFC 8289's 5 ms and 100 ms. On a slow link the target
// grows to a packet and a half, as RFC 8290 section 5.2.2 advises, and the
// interval grows with it.
func codelDefaults(p *Params) {
	const target, interval = 5 * time.Millisecond, 100 * time.Millisecond
	p.Target = cmp.Or(p.Target, slowLinkTarget(p, target))
	p.Interval = cmp.Or(p.Interval, max(interval, interval+p.Target-target))
	p.Limit = cmp.Or(p.Limit, max(1000, p.defaultLimit()))
}

func slowLinkTarget(p *Params, usual time.Duration) time.Duration {
	packets := time.Duration(1.5 / p.packetRate() * float64(time.Second)).Round(100 * time.Microsecond)
	return min(max(usual, packets), 10*time.Second)
}

func fqCoDelDefaults(p *Params) {
	p.Limit = cmp.Or(p.Limit, max(10240, p.defaultLimit()))
	p.Flows = cmp.Or(p.Flows, 1024)
	p.Quantum = cmp.Or(p.Quantum, 1514)
	codelDefaults(p)
}

// CoDel is the state that RFC 8289 keeps for one queue. It is small enough to
// copy for each flow of a fair queue.
type CoDel struct {
	target, interval time.Duration

	aboveUntil       time.Duration // when the delay will have stood above target for an interval; 0 if it is below
	dropNext         time.Duration
	count, lastCount uint32
	dropping         bool
	afterDrop        codelDrop
}

// codelDrop says why the previous packet was dropped. The RFC's dequeue loop
// looks at several packets in one call; this carries its place from one packet
// to the next.
type codelDrop uint8

const (
	noDrop codelDrop = iota
	enteringDrop
	scheduledDrop
)

// NewCoDel returns the state of an empty queue. p must be resolved.
func NewCoDel(p Params) CoDel { return CoDel{target: p.Target, interval: p.Interval} }

// Signal reports whether the packet now leaving must signal congestion: by a
// mark if it is markable, and otherwise by being dropped. waited is its time in
// the queue, and backlogged says that more than a full-sized packet's worth of
// bytes waits behind it.
func (c *CoDel) Signal(now, waited time.Duration, backlogged, markable bool) bool {
	standing := c.standing(now, waited, backlogged)
	after := c.afterDrop
	c.afterDrop = noDrop
	switch {
	case after == enteringDrop:
		return false
	case !standing:
		c.dropping = false
		return false
	case !c.dropping:
		// Coming back soon, resume near the drop rate that last worked.
		delta := c.count - c.lastCount
		c.count = 1
		if delta > 1 && now-c.dropNext < 16*c.interval {
			c.count = delta
		}
		c.dropping, c.lastCount, c.dropNext = true, c.count, now+c.pause()
		if !markable {
			c.afterDrop = enteringDrop
		}
		return true
	case after == scheduledDrop:
		c.dropNext += c.pause()
	}
	if now < c.dropNext {
		return false
	}
	c.count = min(c.count+1, math.MaxInt32)
	if markable {
		c.dropNext += c.pause()
	} else {
		c.afterDrop = scheduledDrop
	}
	return true
}

// Emptied tells c that a packet was wanted and none was waiting.
func (c *CoDel) Emptied() { c.aboveUntil, c.dropping, c.afterDrop = 0, false, noDrop }

func (c *CoDel) standing(now, waited time.Duration, backlogged bool) bool {
	switch {
	case waited < c.target || !backlogged:
		c.aboveUntil = 0
	case c.aboveUntil == 0:
		c.aboveUntil = now + c.interval
	default:
		return now >= c.aboveUntil
	}
	return false
}

// pause is the control law: interval / sqrt(count).
func (c *CoDel) pause() time.Duration {
	return time.Duration(float64(c.interval) / math.Sqrt(float64(c.count)))
}
