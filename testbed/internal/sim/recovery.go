package sim

import "time"

const (
	duplicateThreshold = 3
	// tick is the step of the kernel's timers, at 250 Hz.
	tick = 4 * time.Millisecond
)

type phase uint8

const (
	steady   phase = iota
	slowing        // after a mark
	mending        // after a loss
	timedOut       // after a timeout
)

type alarmKind uint8

const (
	synAlarm alarmKind = iota
	timeoutAlarm
	probeAlarm
	reorderAlarm
)

// recovery is a sender's state for answering marks, losses and silence.
type recovery struct {
	phase   phase
	high    int // the phase ends when all that was sent before it is acknowledged
	sendCWR bool

	priorWindow                           int
	deliveredInReduction, sentInReduction int

	// A reduction is undone if no segment needed to be sent again.
	mayUndo        bool
	priorThreshold int
	unexplained    int // retransmissions that the receiver has not called duplicates
	patience       int // quarters of a round trip that are added to RACK's allowance
	patienceGrew   time.Duration

	alarm     timer
	alarmKind alarmKind
	timeoutAt time.Duration
	backoff   int
	probeHigh int // one past a tail loss probe that is under way, or 0
	probeOld  bool

	lastAck ack
}

func (s *sender) reducing() bool { return s.phase == slowing || s.phase == mending }

func (s *sender) receive(k *packet) {
	switch {
	case s.now >= s.stopAt:
		s.close()
	case k.syn && !s.open && !s.closed:
		s.open = true
		s.stop(&s.alarm)
		s.rtt.add(s.now, s.now-k.stamp)
		s.lastAck = ack{}
		s.congestion.acked(s, &s.lastAck)
		s.sendAllowed()
	case !k.syn && s.open && k.number >= s.segments.first:
		s.acknowledged(k)
	}
}

func (s *sender) acknowledged(k *packet) {
	a := &s.lastAck
	*a = ack{priorInFlight: s.inFlight(), lost: -s.everLost}
	s.read(s.now, s.rtt.least, k, a)
	if !s.stack.sack {
		s.countDuplicateACKs(a)
	}
	if s.progress.delivered += a.delivered; a.timed {
		s.progress.at, s.progress.sent = s.now, a.newest.sent
	}
	if a.firstRTT > 0 {
		s.rtt.add(s.now, a.firstRTT)
	} else if a.advanced > 0 { // the timestamp times even a segment that was sent twice
		s.rtt.add(s.now, s.now-k.stamp)
	}
	if s.segments.first == s.total {
		s.close()
		s.done()
		return
	}
	if a.advanced > 0 {
		s.backoff = 0
	}
	s.endProbe(a)
	s.leavePhase(k, a)
	if s.findLosses(a.advanced > 0); s.lost > 0 && s.phase < mending {
		s.enter(mending)
	} else if k.ece && s.phase == steady {
		s.enter(slowing)
	}
	a.lost += s.everLost
	s.congestion.acked(s, a)
	if s.alarmKind != reorderAlarm && (a.advanced > 0 || s.alarmKind == probeAlarm && s.sacked > 0) {
		s.armTimeout(a.advanced > 0)
	}
	s.sendAllowed()
}

// countDuplicateACKs stands in for SACK: each says that some segment has left the network.
func (s *sender) countDuplicateACKs(a *ack) {
	switch {
	case a.advanced > 0:
		counted := min(s.sacked, a.advanced-1)
		s.sacked, a.delivered = s.sacked-counted, a.delivered-counted
	case s.phase != timedOut || s.segments.end > s.high:
		s.sacked++
		a.delivered++
	}
	s.sacked = max(min(s.sacked, s.segments.len()-max(s.lost, 1)), 0)
}

func (s *sender) findLosses(advanced bool) {
	if !s.stack.sack {
		s.oldestInFlight() // which forgets the transmissions that have ended
		again := s.phase == mending && advanced && s.segments.first < s.high
		if s.segments.len() > 0 && (again || s.phase < mending && s.sacked >= duplicateThreshold) {
			s.markLost(s.segments.first)
		}
		return
	}
	allowance := min(s.rtt.least/4*time.Duration(1+s.patience), s.rtt.smoothed)
	if !s.reordered && (s.phase >= mending || s.sacked >= duplicateThreshold) {
		allowance = 0
	}
	if next := s.detectLosses(s.now, allowance); next > 0 {
		s.setAlarm(reorderAlarm, next+2*tick)
	} else if s.alarmKind == reorderAlarm {
		s.alarmKind = timeoutAlarm
		s.armTimeout(advanced)
	}
}

// enter starts a phase. The threshold falls once for each window of data.
func (s *sender) enter(p phase) {
	if s.phase == steady || s.phase == timedOut && s.segments.first >= s.high {
		s.priorWindow, s.priorThreshold = s.window, max(s.threshold, s.window*3/4)
		s.mayUndo, s.unexplained = s.stack.linux && p != slowing, 0
		s.threshold = s.congestion.threshold(s)
		s.deliveredInReduction, s.sentInReduction, s.credit, s.sendCWR = 0, 0, 0, s.ecn
	}
	s.phase, s.high, s.probeHigh = p, s.segments.end, 0
}

func (s *sender) leavePhase(k *packet, a *ack) {
	if a.duplicates > 0 && s.now > s.patienceGrew+s.rtt.smoothed {
		s.patience, s.patienceGrew = s.patience+1, s.now
	} else if s.now > s.patienceGrew+64*s.rtt.smoothed {
		s.patience = 0
	}
	s.unexplained -= a.duplicates
	s.mayUndo = s.mayUndo && !k.ece && !a.mended
	// The timestamp shows that the first copy arrived, or the receiver has called every other a duplicate.
	needless := a.falseAlarm || a.duplicates > 0 && s.unexplained == 0
	// Without SACK, and after a mark, only an ACK beyond the end shows that the trouble is over.
	over := s.segments.first > s.high || s.segments.first == s.high && s.stack.sack && s.phase != slowing
	switch {
	case s.mayUndo && needless && (s.phase != steady || a.duplicates > 0):
		s.reordered = s.reordered || s.phase == mending
		s.window, s.threshold = max(s.window, s.priorWindow), max(s.threshold, s.priorThreshold)
		s.mayUndo, s.phase = false, steady
		s.forgiveLosses()
	case over && s.phase != steady:
		s.finishReduction()
	}
}

func (s *sender) finishReduction() {
	if s.reducing() && s.pacingRate == 0 {
		s.window = s.threshold
	}
	s.phase = steady
}

func (s *sender) noteResent(number int) {
	s.resent++
	s.unexplained++
	if number == s.segments.first && s.phase == mending && s.alarmKind != reorderAlarm {
		s.armTimeout(true)
	}
}

// reduce is proportional rate reduction, which spreads the window's fall over a round trip.
func (s *sender) reduce(delivered int, progressed bool) {
	if delivered <= 0 {
		return
	}
	s.deliveredInReduction += delivered
	allowed := (s.threshold*s.deliveredInReduction+s.priorWindow-1)/s.priorWindow - s.sentInReduction
	if room := s.threshold - s.inFlight(); room >= 0 {
		allowed = max(s.deliveredInReduction-s.sentInReduction, delivered)
		if progressed {
			allowed++
		}
		allowed = min(allowed, room)
	}
	if s.sentInReduction == 0 {
		allowed = max(allowed, 1)
	}
	s.window = max(s.inFlight()+max(allowed, 0), 1)
}

func (s *sender) setAlarm(kind alarmKind, at time.Duration) {
	s.alarmKind = kind
	s.set(&s.alarm, at.Truncate(tick)+tick)
}

// armTimeout sets the alarm for a tail loss probe, if one is allowed, or for the timeout.
func (s *sender) armTimeout(restart bool) {
	if s.segments.len() == 0 {
		s.alarmKind = timeoutAlarm
		s.stop(&s.alarm)
		return
	}
	if restart {
		s.timeoutAt = s.now + s.rtt.timeout(&s.stack, s.backoff)
	}
	if !s.stack.sack || s.probeHigh > 0 || s.phase >= mending || s.phase == steady && s.sacked > 0 {
		s.setAlarm(timeoutAlarm, s.timeoutAt)
		return
	}
	wait := 2*s.rtt.smoothed + 2*time.Millisecond
	if s.segments.len() == 1 { // its ACK may be delayed
		wait += s.stack.minRTO
	}
	s.setAlarm(probeAlarm, min(s.now+wait, s.timeoutAt))
}

// ring acts on the alarm.
func (s *sender) ring() {
	kind := s.alarmKind
	s.alarmKind = timeoutAlarm
	switch {
	case s.now >= s.stopAt:
		s.close()
	case kind == synAlarm:
		s.sendSYN()
	case kind == reorderAlarm:
		s.armTimeout(false)
		if s.findLosses(false); s.lost > 0 && s.phase < mending {
			if s.enter(mending); s.pacingRate == 0 {
				s.reduce(1, false)
			}
		}
		s.sendAllowed()
	case kind == probeAlarm:
		s.sendProbe()
		s.armTimeout(true)
	default:
		s.timeOut()
	}
}

// sendProbe draws an ACK that will show whether the last segments were lost.
func (s *sender) sendProbe() {
	s.probeOld = !s.hasNew()
	if !s.probeOld {
		s.transmit(s.segments.end)
	} else if last := s.segments.end - 1; s.segments.at(last).state != arrived {
		s.transmit(last)
	}
	s.probeHigh = s.segments.end
}

// endProbe reduces the window if a probe mended a loss.
func (s *sender) endProbe(a *ack) {
	switch {
	case s.probeHigh == 0 || s.segments.first < s.probeHigh:
	case !s.probeOld || a.duplicates > 0:
		s.probeHigh = 0
	case s.segments.first > s.probeHigh:
		s.enter(slowing)
		s.finishReduction()
	}
}

func (s *sender) timeOut() {
	s.enter(timedOut)
	if !s.stack.sack {
		s.sacked = 0
	}
	for i := s.segments.first; i < s.segments.end; i++ {
		s.markLost(i)
	}
	s.congestion.timedOut(s)
	s.window, s.credit, s.nextSend = 1, 0, s.now
	s.backoff++
	s.armTimeout(true)
	s.sendAllowed()
}
