package sim

import (
	"cmp"
	"math"
	"time"
)

// Cubic's constants, as Linux rounds them.
const (
	cubicBeta = 717.0 / 1024
	cubicC    = 410.0 / 1024
)

// cubic is RFC 9438 with HyStart, as Linux has them.
type cubic struct {
	lastMax  int
	epoch    time.Duration // when growth resumed, or 0
	origin   int           // the curve's plateau
	k        float64       // and the seconds until it
	leastRTT time.Duration

	every                  int // segments acknowledged for each that the window grows
	forWindow              int
	computed               time.Duration
	renoWindow, renoCredit int

	round hystartRound
}

type hystartRound struct {
	ends, samples            int
	began, lastAck, leastRTT time.Duration
}

func (c *cubic) threshold(s *sender) int {
	if s.window < c.lastMax { // to make room for a newcomer
		c.lastMax = int(float64(s.window) * (1 + cubicBeta) / 2)
	} else {
		c.lastMax = s.window
	}
	c.epoch = 0
	return max(int(float64(s.window)*cubicBeta), 2)
}

func (c *cubic) timedOut(*sender) { *c = cubic{} }

func (c *cubic) acked(s *sender, a *ack) {
	if a.lastRTT > 0 && (c.epoch == 0 || s.now-c.epoch >= time.Second) {
		c.leastRTT = min(cmp.Or(c.leastRTT, a.lastRTT), a.lastRTT)
		if s.window < s.threshold && c.pathIsFull(s, a.lastRTT) {
			s.threshold = s.window
		}
	}
	if acked := s.slowStartOrReduce(a); acked > 0 {
		c.follow(s.now, s.window, acked)
		s.grow(acked, c.every)
	}
}

// pathIsFull is HyStart: a train of ACKs has lasted half a round trip, or a round trip has grown.
func (c *cubic) pathIsFull(s *sender, rtt time.Duration) bool {
	const fromWindow, leastSamples, trainGap = 16, 8, 2 * time.Millisecond
	r := &c.round
	if s.segments.first > r.ends {
		*r = hystartRound{ends: s.segments.end, began: s.now, lastAck: s.now, leastRTT: rtt}
	}
	if s.window < fromWindow {
		return false
	}
	if s.now-r.lastAck <= trainGap {
		if r.lastAck = s.now; s.now-r.began > (c.leastRTT+time.Millisecond)/2 {
			return true
		}
	}
	r.leastRTT = min(r.leastRTT, rtt)
	r.samples++
	return r.samples > leastSamples && r.leastRTT > c.leastRTT+min(max(c.leastRTT/8, 4*time.Millisecond), 16*time.Millisecond)
}

// follow sets the growth that reaches the curve in a round trip, and is no slower than Reno's.
func (c *cubic) follow(now time.Duration, window, acked int) {
	c.renoCredit += acked
	if window == c.forWindow && now-c.computed <= time.Second/32 {
		return
	}
	c.forWindow, c.computed = window, now
	if c.epoch == 0 {
		c.epoch, c.renoCredit, c.renoWindow, c.origin = now, acked, window, max(c.lastMax, window)
		c.k = math.Cbrt(float64(c.origin-window) / cubicC)
	}
	t := (now - c.epoch + c.leastRTT).Seconds() - c.k
	c.every = 100 * window
	if target := c.origin + int(cubicC*t*t*t); target > window {
		c.every = window / (target - window)
	}
	if c.lastMax == 0 {
		c.every = min(c.every, 20)
	}
	for step := window * 15 / 8; c.renoCredit > step; c.renoCredit -= step {
		c.renoWindow++
	}
	if c.renoWindow > window {
		c.every = min(c.every, window/(c.renoWindow-window))
	}
	c.every = max(c.every, 2)
}
