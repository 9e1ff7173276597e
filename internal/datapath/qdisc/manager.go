package qdisc

import (
	"time"
	"unsafe"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
)

// manager is the algorithm that any number of queues share, and that decides on one
// packet at a time. At most one of its profiles is not nil. They are told apart by a
// switch, since an interface would cost a call for every packet.
type manager struct {
	kind      kind
	onArrival bool // it decides as packets arrive; otherwise, as they leave
	marks     bool

	curve  *decision.Decider
	pie    *decision.PIEProfile
	codel  *decision.CoDelProfile
	cobalt *decision.CobaltProfile
}

// kind says how a queue's learned state is to be read.
type kind uint8

const (
	unmanaged kind = iota
	byCurve
	byPIE
	byCoDel
	byCobalt
)

// learned is one queue's state, of whichever kind. The zero value is an empty queue's.
type learned [max(unsafe.Sizeof(decision.RED{}), unsafe.Sizeof(decision.PIE{}), unsafe.Sizeof(decision.CoDel{}), unsafe.Sizeof(decision.Cobalt{})) / 8]uint64

func (s *learned) red() *decision.RED       { return (*decision.RED)(unsafe.Pointer(s)) }
func (s *learned) pie() *decision.PIE       { return (*decision.PIE)(unsafe.Pointer(s)) }
func (s *learned) codel() *decision.CoDel   { return (*decision.CoDel)(unsafe.Pointer(s)) }
func (s *learned) cobalt() *decision.Cobalt { return (*decision.Cobalt)(unsafe.Pointer(s)) }

func usesCoDel(p aqm.Params) bool {
	return p.Algorithm == aqm.CoDelQueue || p.Algorithm == aqm.FQCoDelQueue
}

func newManager(c Config) manager {
	m := manager{marks: c.ECN}
	switch {
	case c.Curve != nil:
		m.kind, m.onArrival, m.curve = byCurve, true, c.Curve
	case c.Algorithm == aqm.PIEQueue:
		m.kind, m.onArrival, m.pie = byPIE, true, pieProfile(c.Params)
	case usesCoDel(c.Params):
		m.kind, m.codel = byCoDel, &decision.CoDelProfile{Target: c.Target, Interval: c.Interval}
	case c.Algorithm == aqm.CakeQueue:
		packetTime := time.Duration(8*max(fullFrame, c.MeanPacket)) * time.Second / time.Duration(c.Rate)
		m.kind, m.cobalt = byCobalt, new(decision.NewCobaltProfile(c.Target, c.Interval, packetTime))
	}
	return m
}

func (m *manager) canMark(env *Env, f frame.Frame) bool { return m.marks && env.Memory.Meta(f).ECT() }

// leaving gives the verdict on f, which has just been taken off a queue. last says
// that it left the queue empty, and behind is the bytes that still wait for the link.
func (m *manager) leaving(env *Env, s *learned, now, sojourn time.Duration, f frame.Frame, last bool, behind int) decision.Verdict {
	switch m.kind {
	case byCoDel:
		// CoDel holds off when no more than a full-sized packet waits. On a link of
		// jumbo frames, this packet shows how large that is.
		if s.codel().Signal(m.codel, now, sojourn, behind > max(fullFrame, f.Len()), m.canMark(env, f)) {
			return decision.Signal
		}
	case byCobalt:
		v := s.cobalt().Decide(m.cobalt, &env.Random, now, sojourn)
		marked := v == decision.Signal && m.canMark(env, f)
		if v != decision.Pass && !marked && !last { // a flow's last packet is never dropped
			return v
		}
		s.cobalt().Sent(now)
		if marked {
			return v
		}
	case byPIE:
		if last {
			sojourn = 0
		}
		s.pie().Departed(m.pie, now, sojourn)
	case byCurve:
		if last {
			s.red().Emptied(now)
		}
	}
	return decision.Pass
}

// foundEmpty says that it was a queue's turn, and it had no packet.
func (m *manager) foundEmpty(s *learned, now time.Duration) {
	switch m.kind {
	case byCoDel:
		s.codel().Emptied()
	case byCobalt:
		s.cobalt().Emptied(m.cobalt, now)
	}
}

// woken says that a queue that was idle has a packet.
func (m *manager) woken(s *learned, now time.Duration) {
	if m.kind == byCobalt {
		s.cobalt().Resumed(m.cobalt, now)
	}
}

// trimmed says that a queue has lost packets to the limit.
func (m *manager) trimmed(s *learned, now time.Duration) {
	if m.kind == byCobalt {
		s.cobalt().Overflowed(m.cobalt, now)
	}
}
