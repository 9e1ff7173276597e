package decision

import (
	"math"
	"time"
)

// BLUE's steps, in units of 2^-32: up by 1/256 and down by 1/4096.
const (
	blueRise = 1 << 24
	blueFall = 1 << 20
)

// CobaltProfile holds the parameters of COBALT, which is CAKE's AQM.
type CobaltProfile struct {
	CoDelProfile
	// Tolerated is the longest sojourn time that is not over target.
	Tolerated time.Duration
}

// NewCobaltProfile suits a target and an interval to a rate at which a full-sized
// packet takes packetTime. The target is at least one and a half of those, and
// the interval grows by what the target grew.
func NewCobaltProfile(target, interval, packetTime time.Duration) CobaltProfile {
	grown := max(target, packetTime*3/2)
	return CobaltProfile{CoDelProfile{grown, max(interval+grown-target, 2*grown)}, max(grown, 4*packetTime)}
}

// Cobalt is one queue's state: CoDel for flows that respond, and BLUE for those
// that fill the buffer regardless. Where RFC 8289 guesses a count when it starts
// to drop again, this lets the count fall along the schedule by which it rose.
// The zero value is an empty queue's.
type Cobalt struct {
	dropNext  time.Duration
	blueMoved time.Duration // when blue last rose or fell
	count     uint32
	blue      uint32 // the probability of a drop
	dropping  bool
}

// Decide gives the verdict on the packet now leaving.
func (c *Cobalt) Decide(p *CobaltProfile, random *Random, now, sojourn time.Duration) Verdict {
	verdict := Pass
	switch {
	case sojourn <= p.Tolerated:
		c.dropping = false
		c.decay(p, now)
	case !c.dropping:
		c.decay(p, now)
		c.dropping, c.count = true, max(c.count, 1)
		c.dropNext = now + p.pause(c.count)
	case now >= c.dropNext:
		verdict = Signal
		c.count = min(c.count+1, math.MaxInt32)
		c.dropNext += p.pause(c.count)
	}
	// BLUE does not mark: a flow that gets this far is ignoring signals.
	if c.blue != 0 && uint32(random.next()) < c.blue {
		return Early
	}
	return verdict
}

// Sent tells c that a packet was sent, and so that drops which fell due earlier
// are not owed any longer.
func (c *Cobalt) Sent(now time.Duration) {
	if c.dropping {
		c.dropNext = max(c.dropNext, now)
	}
}

// decay takes one from the count at each time that a drop would have been due. A
// large count falls in strides, over which the pause changes by under 4%.
func (c *Cobalt) decay(p *CobaltProfile, now time.Duration) {
	for c.count > 0 && now >= c.dropNext {
		pause := max(p.pause(max(c.count-1, 1)), 1)
		stride := max(min((now-c.dropNext)/pause, time.Duration(c.count/16)), 1)
		c.count -= uint32(stride)
		c.dropNext += stride * pause
	}
}

// Overflowed tells c that its queue lost a packet to the shared limit.
func (c *Cobalt) Overflowed(p *CobaltProfile, now time.Duration) {
	if now-c.blueMoved > p.Target {
		c.blue, c.blueMoved = uint32(min(uint64(c.blue)+blueRise, math.MaxUint32)), now
	}
	c.dropping, c.dropNext, c.count = true, now, max(c.count, 1)
}

// Emptied tells c that a packet was wanted and none was waiting.
func (c *Cobalt) Emptied(p *CobaltProfile, now time.Duration) {
	c.dropping = false
	if c.blue != 0 && now-c.blueMoved > p.Target {
		c.blue, c.blueMoved = c.blue-min(c.blue, blueFall), now
	}
}

// Resumed tells c of the first arrival since Emptied. BLUE falls a step for each
// target that the queue stood empty.
func (c *Cobalt) Resumed(p *CobaltProfile, now time.Duration) {
	if c.blue != 0 {
		steps := (now - c.blueMoved) / p.Target
		c.blue -= uint32(min(int64(min(steps, 1<<32/blueFall))*blueFall, int64(c.blue)))
		c.blueMoved += steps * p.Target
	}
}
