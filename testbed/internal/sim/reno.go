package sim

// reno halves the window for congestion, and adds a segment in each round trip.
type reno struct{}

func (reno) threshold(s *sender) int { return max(s.window/2, 2) }
func (reno) timedOut(*sender)        {}

func (reno) acked(s *sender, a *ack) {
	if acked := s.slowStartOrReduce(a); acked > 0 {
		s.grow(acked, s.window)
	}
}

// slowStartOrReduce is what Reno and Cubic share. It returns the segments that are left for congestion avoidance.
func (s *sender) slowStartOrReduce(a *ack) (acked int) {
	if s.reducing() {
		s.reduce(a.delivered, a.advanced > 0 && a.lost == 0)
		return 0
	}
	if a.advanced == 0 || s.window >= s.stack.maxSegments {
		return 0
	}
	if acked = a.delivered; !s.stack.linux {
		acked = 1
	}
	used := min(acked, max(s.threshold-s.window, 0))
	s.window += used
	return acked - used
}

// grow adds a segment to the window for every so many that are acknowledged.
func (s *sender) grow(acked, every int) {
	if s.credit >= every { // gathered when growth was slower
		s.credit = 0
		s.window++
	}
	s.credit += acked
	s.window += s.credit / every
	s.credit %= every
}
