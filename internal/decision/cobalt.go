package decision

import (
	"math"
	"time"
)

// BLUE's probability is in units of 1/4096, by which it falls. It rises by 1/256.
const (
	blueCertain = 4096
	blueRise    = blueCertain / 256
)

// Cobalt is CAKE's AQM: CoDel for flows that respond, and BLUE for those that fill the
// buffer regardless. Where RFC 8289 guesses a count when it starts to drop again, this
// lets the count fall along the schedule by which it rose.
type Cobalt struct {
	Passive
	codel CoDel
	// A sojourn time is over target if it is longer than both of these.
	tolerated, perBulkFlow time.Duration
}

// NewCobalt suits a target and an interval to a rate at which a full-sized packet takes
// packetTime. The target is at least one and a half of those, and the interval grows by
// what the target grew.
//
// Behind the real bottleneck, where a drop wastes the line, each bulk flow may also have
// two packets waiting. Linux too allows that only in ingress mode.
func NewCobalt(target, interval, packetTime time.Duration, ingress bool) *Cobalt {
	grown := max(target, packetTime*3/2)
	p := &Cobalt{codel: CoDel{Target: grown, Interval: max(interval+grown-target, 2*grown)}, tolerated: max(grown, 4*packetTime)}
	if ingress {
		p.perBulkFlow = 2 * packetTime
	}
	return p
}

type cobaltState struct {
	dropNext       time.Duration
	blueMoved      time.Duration // when blue last rose or fell
	count          uint32
	blue           uint16 // the probability of a drop
	dropping, idle bool
}

// Needs implements the method that NeedsOf asks.
func (*Cobalt) Needs() Needs { return Departures }

// Depart implements Manager. A flow's last packet may be marked, and is never dropped.
func (p *Cobalt) Depart(s *State, q *Queue) Verdict {
	c, now, verdict := as[cobaltState](s), q.Now, Pass
	switch {
	case q.Sojourn <= max(p.tolerated, p.perBulkFlow*time.Duration(q.BulkFlows)):
		c.dropping = false
		p.decay(c, now)
	case !c.dropping:
		p.decay(c, now)
		c.dropping, c.count = true, max(c.count, 1)
		c.dropNext = now + p.codel.pause(c.count)
	case now >= c.dropNext:
		verdict = Signal
		c.count = min(c.count+1, math.MaxInt32)
		c.dropNext += p.codel.pause(c.count)
	}
	if c.blue != 0 && p.blueDrops(c, q) { // it does not mark: a flow that gets this far is ignoring signals
		verdict = Early
	}
	if verdict != Pass && (verdict != Signal || !q.Markable) {
		if q.Packets > 0 {
			return verdict
		}
		verdict = Pass
	}
	if c.dropping { // a packet is sent, so drops that fell due earlier are not owed any longer
		c.dropNext = max(c.dropNext, now)
	}
	return verdict
}

// blueDrops first lets BLUE fall a step for each target that the queue stood empty.
func (p *Cobalt) blueDrops(c *cobaltState, q *Queue) bool {
	if c.idle {
		steps := max(q.Now-q.Sojourn-c.blueMoved, 0) / p.codel.Target
		c.blue -= uint16(min(steps, time.Duration(c.blue)))
		c.blueMoved, c.idle = c.blueMoved+steps*p.codel.Target, false
	}
	return q.Random.Below(blueCertain) < int(c.blue)
}

// decay takes one from the count at each time that a drop would have been due. A
// large count falls in strides, over which the pause changes by under 4%.
func (p *Cobalt) decay(c *cobaltState, now time.Duration) {
	for c.count > 0 && now >= c.dropNext {
		pause := max(p.codel.pause(max(c.count-1, 1)), 1)
		stride := max(min((now-c.dropNext)/pause, time.Duration(c.count/16)), 1)
		c.count -= uint32(stride)
		c.dropNext += stride * pause
	}
}

// Overflowed implements Manager.
func (p *Cobalt) Overflowed(s *State, now time.Duration) {
	c := as[cobaltState](s)
	if now-c.blueMoved > p.codel.Target {
		c.blue, c.blueMoved = min(c.blue+blueRise, blueCertain), now
	}
	c.dropping, c.idle, c.dropNext, c.count = true, false, now, max(c.count, 1)
}

// Emptied implements Manager.
func (p *Cobalt) Emptied(s *State, now time.Duration) {
	c := as[cobaltState](s)
	c.dropping, c.idle = false, true
	if c.blue != 0 && now-c.blueMoved > p.codel.Target {
		c.blue, c.blueMoved = c.blue-1, now
	}
}
