package qdisc

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
)

// managers is the algorithm on each queue of a fair discipline: one profile, and
// a state for each queue. At most one of the slices is not nil. They are told apart
// by a switch, since an interface would cost a call for every packet.
type managers struct {
	onArrival bool // decideArrival has a say

	curve   *decision.Decider
	red     []decision.RED
	overall decision.RED // follows the averages of the queues that have packets

	pieProfile *decision.PIEProfile
	pie        []decision.PIE

	codelProfile decision.CoDelProfile
	codel        []decision.CoDel

	cobaltProfile decision.CobaltProfile
	cobalt        []decision.Cobalt
}

func usesCoDel(p aqm.Params) bool {
	return p.Algorithm == aqm.CoDelQueue || p.Algorithm == aqm.FQCoDelQueue
}

func newManagers(c Config, flows int) (m managers) {
	switch {
	case c.Curve != nil:
		m.onArrival, m.curve, m.red = true, c.Curve, make([]decision.RED, flows)
	case c.Algorithm == aqm.PIEQueue:
		m.onArrival, m.pieProfile, m.pie = true, pieProfile(c.Params), make([]decision.PIE, flows)
	case usesCoDel(c.Params):
		m.codelProfile, m.codel = decision.CoDelProfile{Target: c.Target, Interval: c.Interval}, make([]decision.CoDel, flows)
	case c.Algorithm == aqm.CakeQueue:
		packetTime := time.Duration(8*max(fullFrame, c.MeanPacket)) * time.Second / time.Duration(c.Rate)
		m.cobaltProfile, m.cobalt = decision.NewCobaltProfile(c.Target, c.Interval, packetTime), make([]decision.Cobalt, flows)
	}
	return m
}

// inheritStates takes over old's states, if it ran the same kind of algorithm.
func (m *managers) inheritStates(old *managers) {
	switch {
	case m.red != nil && old.red != nil:
		m.red, m.overall = old.red, old.overall
	case m.pie != nil && old.pie != nil:
		m.pie = old.pie
	case m.codel != nil && old.codel != nil:
		m.codel = old.codel
	case m.cobalt != nil && old.cobalt != nil:
		m.cobalt = old.cobalt
	}
}

// reset forgets what was learned of the flow that had queue i before.
func (m *managers) reset(i int) {
	switch {
	case m.red != nil:
		m.red[i] = decision.RED{}
	case m.pie != nil:
		m.pie[i] = decision.PIE{}
	case m.codel != nil:
		m.codel[i] = decision.CoDel{}
	case m.cobalt != nil:
		m.cobalt[i] = decision.Cobalt{}
	}
}

// decideArrival gives the verdict on f, which is about to join queue i.
func (q *fair) decideArrival(now time.Duration, i int, f frame.Frame) decision.Verdict {
	fl := &q.flows[i]
	if q.pie != nil {
		return q.pie[i].DecideOne(q.pieProfile, &q.env.Random, now, fl.bytes)
	}
	arrival := decision.FlowArrival{Now: now, Length: f.Len(), Packets: int(fl.packets), Bytes: fl.bytes}
	if q.packets == 0 {
		q.overall.Resume(now, q.Average(now))
	}
	if fl.packets > 0 {
		arrival.Stretch = q.stretch(fl, f)
		q.curve.Follow(&q.overall, &q.red[i])
	}
	return q.curve.DecideFlow(&q.red[i], arrival)
}

// decideDeparture gives the verdict on f, which has just been taken off queue i.
func (q *fair) decideDeparture(now, sojourn time.Duration, i int, f frame.Frame) decision.Verdict {
	last := q.flows[i].packets == 0
	switch {
	case q.codel != nil:
		// CoDel holds off when no more than a full-sized packet waits. On a link of
		// jumbo frames, this packet shows how large that is.
		if q.codel[i].Signal(&q.codelProfile, now, sojourn, q.bytes > max(fullFrame, f.Len()), q.markable(f)) {
			return decision.Signal
		}
	case q.cobalt != nil:
		v := q.cobalt[i].Decide(&q.cobaltProfile, &q.env.Random, now, sojourn)
		marked := v == decision.Signal && q.markable(f)
		if v != decision.Pass && !marked && !last { // a flow's last packet is never dropped
			return v
		}
		q.cobalt[i].Sent(now)
		if marked {
			return v
		}
	case q.pie != nil && last:
		q.pie[i].Departed(q.pieProfile, now, 0)
	case q.pie != nil:
		q.pie[i].Departed(q.pieProfile, now, sojourn)
	case q.red != nil && last:
		q.red[i].Emptied(now)
		q.overall.Emptied(now)
	}
	return decision.Pass
}

// emptied says that it was queue i's turn, and it had no packet.
func (m *managers) emptied(now time.Duration, i int) {
	switch {
	case m.codel != nil:
		m.codel[i].Emptied()
	case m.cobalt != nil:
		m.cobalt[i].Emptied(&m.cobaltProfile, now)
	}
}

// resumed says that queue i, which was idle, has a packet.
func (m *managers) resumed(now time.Duration, i int) {
	if m.cobalt != nil {
		m.cobalt[i].Resumed(&m.cobaltProfile, now)
	}
}

// overflowed says that queue i has lost packets to the limit.
func (m *managers) overflowed(now time.Duration, i int) {
	if m.cobalt != nil {
		m.cobalt[i].Overflowed(&m.cobaltProfile, now)
	}
}

func (q *fair) Average(now time.Duration) float64 {
	if q.curve == nil {
		return float64(q.packets)
	}
	return q.curve.Average(&q.overall, now, q.packets)
}
