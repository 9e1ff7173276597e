package qdisc

import (
	"time"

	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet/frame"
)

// managers is the algorithm on each queue of a fair discipline.
type managers struct {
	manager
	states  []learned    // by queue
	overall decision.RED // follows the averages of the queues that have packets
}

func newManagers(c Config, flows int) managers {
	return managers{manager: newManager(c), states: make([]learned, flows)}
}

// inheritStates takes over old's states, if it ran the same kind of algorithm.
func (m *managers) inheritStates(old *managers) {
	if m.kind == old.kind {
		m.states, m.overall = old.states, old.overall
	}
}

// reset forgets what was learned of the flow that had queue i before.
func (m *managers) reset(i int) { m.states[i] = learned{} }

func (m *managers) emptied(now time.Duration, i int)    { m.foundEmpty(&m.states[i], now) }
func (m *managers) resumed(now time.Duration, i int)    { m.woken(&m.states[i], now) }
func (m *managers) overflowed(now time.Duration, i int) { m.trimmed(&m.states[i], now) }

// decideArrival gives the verdict on f, which is about to join queue i.
func (q *fair) decideArrival(now time.Duration, i int, f frame.Frame) decision.Verdict {
	fl, state := &q.flows[i], &q.states[i]
	if q.pie != nil {
		return state.pie().DecideOne(q.pie, &q.env.Random, now, fl.bytes)
	}
	arrival := decision.FlowArrival{Now: now, Length: f.Len(), Packets: int(fl.packets), Bytes: fl.bytes}
	if q.packets == 0 {
		q.overall.Resume(now, q.Average(now))
	}
	if fl.packets > 0 {
		arrival.Stretch = q.stretch(fl, f)
		q.curve.Follow(&q.overall, state.red())
	}
	return q.curve.DecideFlow(state.red(), arrival)
}

// decideDeparture gives the verdict on f, which has just been taken off queue i.
func (q *fair) decideDeparture(now, sojourn time.Duration, i int, f frame.Frame) decision.Verdict {
	last := q.flows[i].packets == 0
	if last {
		q.overall.Emptied(now)
	}
	return q.leaving(q.env, &q.states[i], now, sojourn, f, last, q.bytes)
}

func (q *fair) Average(now time.Duration) float64 {
	if q.curve == nil {
		return float64(q.packets)
	}
	return q.curve.Average(&q.overall, now, q.packets)
}
