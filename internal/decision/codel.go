package decision

import (
	"math"
	"time"
)

// CoDel is the algorithm of RFC 8289.
type CoDel struct {
	Passive
	Target, Interval time.Duration
}

// Needs implements the method that NeedsOf asks.
func (*CoDel) Needs() Needs { return Departures }

// Depart implements Manager. CoDel holds off when no more than a full-sized packet
// waits. On a link of jumbo frames, this packet shows how large that is.
func (p *CoDel) Depart(s *State, q *Queue) Verdict {
	if as[CoDelState](s).Signal(p, q.Now, q.Sojourn, q.LinkBytes > max(fullFrame, q.Length), q.Markable) {
		return Signal
	}
	return Pass
}

// Emptied implements Manager.
func (*CoDel) Emptied(s *State, _ time.Duration) { as[CoDelState](s).Emptied() }

// CoDelState is the state that RFC 8289 keeps for one queue. The zero value is an
// empty queue's.
type CoDelState struct {
	aboveUntil time.Duration // when the delay will have stood above target for an interval; 0 if it is below
	dropNext   time.Duration
	count      uint32
	lastCount  uint16
	dropping   bool
	afterDrop  codelDrop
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
func (c *CoDelState) Signal(p *CoDel, now, sojourn time.Duration, backlogged, markable bool) bool {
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
		delta := c.count - uint32(c.lastCount)
		c.count = 1
		if delta > 1 && now-c.dropNext < 16*p.Interval {
			c.count = min(delta, math.MaxUint16)
		}
		c.dropping, c.lastCount, c.dropNext = true, uint16(c.count), now+p.pause(c.count)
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
func (c *CoDelState) Emptied() { c.aboveUntil, c.dropping, c.afterDrop = 0, false, noDrop }

func (c *CoDelState) standing(p *CoDel, now, sojourn time.Duration, backlogged bool) bool {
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
func (p *CoDel) pause(count uint32) time.Duration {
	return time.Duration(float64(p.Interval) / math.Sqrt(float64(count)))
}
