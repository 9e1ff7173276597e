package decision

import (
	"math"
	"time"
)

// CoDelProfile holds the parameters of RFC 8289.
type CoDelProfile struct{ Target, Interval time.Duration }

// CoDel is the state that RFC 8289 keeps for one queue. The zero value is an
// empty queue's.
type CoDel struct {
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

// Signal reports whether the packet now leaving must signal congestion: by a
// mark if it is markable, and otherwise by being dropped. sojourn is its time in
// the queue, and backlogged says that more than a full-sized packet's worth of
// bytes waits behind it.
func (c *CoDel) Signal(p *CoDelProfile, now, sojourn time.Duration, backlogged, markable bool) bool {
	standing := c.standing(p, now, sojourn, backlogged)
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
		if delta > 1 && now-c.dropNext < 16*p.Interval {
			c.count = delta
		}
		c.dropping, c.lastCount, c.dropNext = true, c.count, now+p.pause(c.count)
		if !markable {
			c.afterDrop = enteringDrop
		}
		return true
	case after == scheduledDrop:
		c.dropNext += p.pause(c.count)
	}
	if now < c.dropNext {
		return false
	}
	c.count = min(c.count+1, math.MaxInt32)
	if markable {
		c.dropNext += p.pause(c.count)
	} else {
		c.afterDrop = scheduledDrop
	}
	return true
}

// Emptied tells c that a packet was wanted and none was waiting.
func (c *CoDel) Emptied() { c.aboveUntil, c.dropping, c.afterDrop = 0, false, noDrop }

func (c *CoDel) standing(p *CoDelProfile, now, sojourn time.Duration, backlogged bool) bool {
	switch {
	case sojourn < p.Target || !backlogged:
		c.aboveUntil = 0
	case c.aboveUntil == 0:
		c.aboveUntil = now + p.Interval
	default:
		return now >= c.aboveUntil
	}
	return false
}

// pause is the control law: interval / sqrt(count).
func (p *CoDelProfile) pause(count uint32) time.Duration {
	return time.Duration(float64(p.Interval) / math.Sqrt(float64(count)))
}
