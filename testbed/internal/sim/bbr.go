package sim

import (
	"math"
	"slices"
	"time"
)

const (
	startupGain  = 2.885
	leastWindow  = 4
	probeRTTGap  = 10 * time.Second
	probeRTTTime = 200 * time.Millisecond
)

var cycleGains = [...]float64{1.25, 0.75, 1, 1, 1, 1, 1, 1}

type bbrMode uint8

const (
	startup bbrMode = iota
	drain
	probeBandwidth
	probeRTT
)

// bbr is version 1, the one in Linux. Rates are in segments a second.
type bbr struct {
	mode bbrMode

	rates      [10]float64 // the greatest in each of the last rounds
	round      int
	rateRound  int // the last round that gave a rate
	roundEnds  int // in segments delivered
	roundBegan bool

	leastRTT, leastRTTAt time.Duration
	probeEnds            time.Duration
	probeRoundDone       bool
	limitedUntil         int // segments delivered

	full       bool
	fullRate   float64
	flatRounds int

	cycle      int
	cycleBegan time.Duration

	priorWindow int
	lastPhase   phase
	conserving  bool

	policer     policer
	aggregation aggregation
}

func (b *bbr) rate() float64 {
	if b.policer.found {
		return b.policer.rate
	}
	return slices.Max(b.rates[:])
}

func (b *bbr) gains() (pacing, window float64) {
	switch {
	case b.mode == startup:
		return startupGain, startupGain
	case b.mode == drain:
		return 1 / startupGain, startupGain
	case b.mode == probeRTT:
		return 1, 1
	case b.policer.found:
		return 1, 2
	}
	return cycleGains[b.cycle], 2
}

// target is a multiple of what the path holds, and some more for the hosts' bursts.
func (b *bbr) target(s *sender, gain float64, extra int) int {
	window := (int(math.Ceil(gain*b.rate()*b.leastRTT.Seconds())) + extra + 3*s.burst() + 1) &^ 1
	if b.mode == probeBandwidth && b.cycle == 0 {
		window += 2
	}
	return window
}

func (b *bbr) threshold(s *sender) int {
	if b.lastPhase >= mending || b.mode == probeRTT {
		b.priorWindow = max(b.priorWindow, s.window)
	} else {
		b.priorWindow = s.window
	}
	return s.threshold
}

func (b *bbr) timedOut(*sender) { b.lastPhase, b.fullRate = timedOut, 0 }

func (b *bbr) acked(s *sender, a *ack) {
	if s.pacingRate == 0 { // the handshake
		b.leastRTT, b.leastRTTAt = s.rtt.least, s.now
		s.pacingRate = startupGain * float64(s.window) / s.rtt.smoothed.Seconds()
		return
	}
	b.measureRate(s, a)
	b.advanceCycle(s, a)
	b.leaveStartup(s, a)
	b.measureRTT(s, a)
	pacingGain, windowGain := b.gains()
	if rate := 0.99 * pacingGain * b.rate(); b.full && rate > 0 || rate > s.pacingRate {
		s.pacingRate = rate
	}
	if a.delivered > 0 {
		b.setWindow(s, a, windowGain)
	}
	if b.mode == probeRTT {
		s.window = min(s.window, leastWindow)
	}
	s.progress.limited = s.progress.delivered <= b.limitedUntil && b.limitedUntil > 0
}

func (b *bbr) measureRate(s *sender, a *ack) {
	then := a.newest.then
	over := max(a.newest.sent-then.sent, s.now-then.at)
	if b.roundBegan = false; !a.timed || over < s.rtt.least {
		return
	}
	if then.delivered >= b.roundEnds {
		b.roundEnds, b.roundBegan, b.conserving = s.progress.delivered, true, false
		b.round++
	}
	if b.policer.observe(s, a, b.roundBegan) && b.mode == probeBandwidth {
		b.resume(s)
	}
	if rate := float64(s.progress.delivered-then.delivered) / over.Seconds(); !then.limited || rate >= slices.Max(b.rates[:]) {
		for ; b.rateRound < b.round; b.rateRound++ {
			b.rates[(b.rateRound+1)%len(b.rates)] = 0
		}
		b.rates[b.round%len(b.rates)] = max(b.rates[b.round%len(b.rates)], rate)
	}
	b.aggregation.observe(s, a, b.roundBegan, b.rate())
}

// inNetwork is what will be in flight when the next burst has left.
func (b *bbr) inNetwork(s *sender, inFlight int) int {
	if gain, _ := b.gains(); gain > 1 {
		inFlight += s.burst()
	}
	return inFlight - int(b.rate()*max(s.nextSend-s.now, 0).Seconds())
}

func (b *bbr) advanceCycle(s *sender, a *ack) {
	if b.mode != probeBandwidth {
		return
	}
	over := s.now-b.cycleBegan > b.leastRTT
	if gain, _ := b.gains(); gain > 1 {
		over = over && (a.lost > 0 || b.inNetwork(s, a.priorInFlight) >= b.target(s, gain, 0))
	} else if gain < 1 {
		over = over || b.inNetwork(s, a.priorInFlight) <= b.target(s, 1, 0)
	}
	if over {
		b.cycle, b.cycleBegan = (b.cycle+1)%len(cycleGains), s.now
	}
}

// resume goes back to startup, or to any step of the cycle but the one that drains.
func (b *bbr) resume(s *sender) {
	if b.mode = startup; b.full {
		b.mode, b.cycle, b.cycleBegan = probeBandwidth, (2+s.random.IntN(len(cycleGains)-1))%len(cycleGains), s.now
	}
}

// leaveStartup takes the path to be full after three rounds in which the rate has not grown by a quarter.
func (b *bbr) leaveStartup(s *sender, a *ack) {
	if !b.full && b.roundBegan && !a.newest.then.limited {
		if b.flatRounds++; b.rate() >= 1.25*b.fullRate {
			b.fullRate, b.flatRounds = b.rate(), 0
		}
		b.full = b.flatRounds >= 3
	}
	if b.mode == startup && b.full {
		b.mode = drain
	}
	if b.mode == drain && b.inNetwork(s, s.inFlight()) <= b.target(s, 1, 0) {
		b.resume(s)
	}
}

func (b *bbr) measureRTT(s *sender, a *ack) {
	stale := s.now > b.leastRTTAt+probeRTTGap
	if a.lastRTT > 0 && (a.lastRTT < b.leastRTT || stale) {
		b.leastRTT, b.leastRTTAt = a.lastRTT, s.now
	}
	if stale && b.mode != probeRTT {
		b.mode, b.probeEnds = probeRTT, 0
		b.threshold(s)
	}
	if b.mode != probeRTT {
		return
	}
	b.limitedUntil = s.progress.delivered + s.inFlight()
	if b.probeEnds == 0 {
		if s.inFlight() <= leastWindow {
			b.probeEnds, b.probeRoundDone, b.roundEnds = s.now+probeRTTTime, false, s.progress.delivered
		}
	} else if b.probeRoundDone = b.probeRoundDone || b.roundBegan; b.probeRoundDone && s.now > b.probeEnds {
		b.leastRTTAt, s.window = s.now, max(s.window, b.priorWindow)
		b.resume(s)
	}
}

func (b *bbr) setWindow(s *sender, a *ack, gain float64) {
	s.window = max(s.window-a.lost, 1)
	if s.phase == mending && b.lastPhase != mending {
		b.conserving, b.roundEnds, s.window = true, s.progress.delivered, 0
	} else if b.lastPhase >= mending && s.phase < mending {
		b.conserving, s.window = false, max(s.window, b.priorWindow)
	}
	b.lastPhase = s.phase
	switch {
	case b.conserving:
		s.window = max(s.window, s.inFlight()+a.delivered)
		return
	case b.full:
		extra := min(max(b.aggregation.extra[0], b.aggregation.extra[1]), int(b.rate()/10))
		s.window = min(s.window+a.delivered, b.target(s, gain, extra))
	case s.window < b.target(s, gain, 0) || s.progress.delivered < s.stack.initialWindow:
		s.window += a.delivered
	}
	s.window = max(s.window, leastWindow)
}

// aggregation measures how far ACKs run ahead of the rate, over five to ten rounds.
type aggregation struct {
	extra         [2]int
	rounds, acked int
	since         time.Duration
}

func (g *aggregation) observe(s *sender, a *ack, roundBegan bool, rate float64) {
	if roundBegan {
		if g.rounds++; g.rounds%5 == 0 {
			g.extra = [2]int{0, g.extra[0]}
		}
	}
	expected := int(rate * (s.now - g.since).Seconds())
	if g.acked <= expected {
		g.acked, g.since, expected = 0, s.now, 0
	}
	g.acked += a.delivered
	g.extra[0] = max(g.extra[0], min(g.acked-expected, s.window))
}

// policer takes two stretches of heavy loss at one rate for a policer, and holds to that rate for 48 rounds.
type policer struct {
	found, sampling         bool
	rate                    float64
	rounds, delivered, lost int
	since                   time.Duration
}

func (p *policer) observe(s *sender, a *ack, roundBegan bool) (expired bool) {
	restart := func() { p.rounds, p.delivered, p.lost, p.since = 0, s.progress.delivered, s.everLost, s.now }
	if !p.sampling && a.lost > 0 {
		p.sampling = true
		restart()
	}
	if p.sampling && roundBegan {
		p.rounds++
	}
	delivered := s.progress.delivered - p.delivered
	switch {
	case p.found && p.rounds >= 48, !p.found && (p.rounds > 16 || a.newest.then.limited):
		expired, *p = p.found, policer{}
	case !p.found && p.rounds >= 4 && a.lost > 0 && 256*(s.everLost-p.lost) >= 50*delivered:
		rate := float64(delivered) / (s.now - p.since).Seconds()
		if p.found = math.Abs(rate-p.rate) <= p.rate/8; p.found {
			rate = (rate + p.rate) / 2
		}
		p.rate = rate
		restart()
	}
	return expired
}
