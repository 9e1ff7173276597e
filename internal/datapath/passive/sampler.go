package passive

import "time"

const (
	// groups is how many sets of circuits can be watched or not. A slot's low bits give its set.
	groups = 1 << 12

	tickShift = 29 // about half a second: the time for which a budget lasts
	turnShift = 32 // about four seconds: the time for which the same circuits are watched

	// allowance is what a tick's inspections should cost, and they never cost more than twice that.
	// One costs 1, or coldCost if the last was of another circuit, whose tables are elsewhere in memory.
	// A packet is inspected twice, so all are up to between 60,000 and 240,000 a second.
	allowance = 1 << 18
	coldCost  = 4
	// A port with busyTick packets in a tick has little time to spare. It gets half the allowance, or with twice as many a third.
	busyTick = 1 << 20

	// focusTime is how long a circuit is watched out of turn, after someone has asked about it.
	focusTime = time.Minute
)

func tickOf(now time.Duration) uint32 { return uint32(now >> tickShift) }
func turnOf(now time.Duration) uint32 { return uint32(now >> turnShift) }

// sampler decides which circuits are watched: one group in 2^shift, those whose low bits equal
// the turn's. Ports choose their shifts alone, and the busier one's circuits are
// always among the other's, so both directions of those are seen.
type sampler struct {
	watched [groups]bool
	shift   uint8

	tick                 uint32
	tickEnds             time.Duration
	packets, inspections int // in this tick: those that arrived, and those made
	budget               int // what is left of twice the allowance
	lastSlot             uint32
	// covered is for how long this tick and the one before had a budget, once that is known.
	covered [2]time.Duration

	// since is the end of the last time in which a watched circuit may have had packets unseen.
	since time.Duration
	spell uint32 // counts those times

	focus [8]struct {
		slot  uint32
		until time.Duration
	}
}

func (s *sampler) count(now time.Duration, packets int) {
	if now >= s.tickEnds {
		s.nextTick(now)
	}
	s.packets += packets
}

func (s *sampler) nextTick(now time.Duration) {
	newTurn, before, follows := turnOf(now) != s.tick>>(turnShift-tickShift), s.shift, tickOf(now) == s.tick+1
	var shift uint8
	costOfAll := 2 * s.packets * (2*allowance - s.budget + coldCost) / (s.inspections + 1)
	allowed := allowance / (1 + min(s.packets/busyTick, 2))
	for follows && costOfAll>>shift > allowed && 1<<shift < groups {
		shift++
	}
	if newTurn || shift > s.shift { // no circuit joins in the middle of a turn
		s.shift = shift
	}
	if s.budget <= 0 || newTurn && before > 0 {
		s.since, s.spell = now, s.spell+1
	}
	if !follows {
		s.covered[0] = 1 << tickShift
	}
	s.covered = [2]time.Duration{1 << tickShift, s.covered[0]}
	s.tick, s.tickEnds = tickOf(now), time.Duration(tickOf(now)+1)<<tickShift
	s.packets, s.inspections, s.budget = 0, 0, 2*allowance

	s.watched = [groups]bool{}
	for group := turnOf(now) & (1<<s.shift - 1); group < groups; group += 1 << s.shift {
		s.watched[group] = true
	}
	for _, f := range s.focus {
		if f.until > now {
			s.watched[f.slot%groups] = true
		}
	}
}

// spend pays for an inspection. After the last, nothing is watched until the next tick.
func (s *sampler) spend(now time.Duration, slot uint32) {
	cost := 1
	if slot != s.lastSlot {
		cost = coldCost
	}
	if s.budget, s.inspections, s.lastSlot = s.budget-cost, s.inspections+1, slot; s.budget <= 0 {
		s.watched, s.covered[0] = [groups]bool{}, now%(1<<tickShift)
	}
}

// rotation is how long it takes until every circuit has had its turn.
func (s *sampler) rotation() time.Duration { return 1 << (turnShift + s.shift) }

// Focus has a circuit watched out of turn for a minute, in place of the one least recently asked for.
func (s *sampler) Focus(now time.Duration, slot uint32) {
	s.count(now, 0)
	chosen := &s.focus[0]
	for i := range s.focus {
		if f := &s.focus[i]; f.slot == slot {
			chosen = f
			break
		} else if f.until < chosen.until {
			chosen = f
		}
	}
	chosen.slot, chosen.until = slot, now+focusTime
	if !s.watched[slot%groups] && s.budget > 0 {
		s.watched[slot%groups], s.since, s.spell = true, now, s.spell+1
	}
}
