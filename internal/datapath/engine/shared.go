package engine

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/punt"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

// shared is the way out of the shared stage. That stage is a port like any other to
// the rest of the engine, and this is its transmitter: it passes each packet on to
// where it was going. It belongs to the stage's owner.
type shared struct {
	index  int // among the engine's ports
	feeder int // the port that most of its packets come in by
	owner  *worker
	// onward has the decision for each waiting frame, by slot. The worker that has a frame writes it.
	onward []forward.Decision
}

// share sends frames through the shared stage. Afterwards they go where d says.
func (w *worker) share(now time.Duration, d forward.Decision, frames []frame.Frame) {
	s, memory := w.engine.shared, w.engine.pool.Memory
	for _, f := range frames {
		s.onward[memory.Slot(f)] = d
	}
	w.schedule(now, s.index, frames)
}

// Transmit implements port.Transmitter. A packet that need not wait comes here from within
// dispatch, so this uses none of the worker's scratch space.
func (s *shared) Transmit(batch []frame.Frame, _ *frame.Cache) {
	w, memory := s.owner, s.owner.engine.pool.Memory
	w.ports[s.index].received.count(batch) // as the ports will count them again, the totals then add up
	for len(batch) > 0 {
		d, n := s.onward[memory.Slot(batch[0])], 1
		for d.Action() == forward.Transmit && n < len(batch) && s.onward[memory.Slot(batch[n])] == d {
			n++
		}
		switch p := &w.ports[d.Port()]; {
		case d.Action() == forward.Transmit:
			w.schedule(w.passTime, d.Port(), batch[:n])
		case p.inbound != nil && w.punts.Offer(w.passTime, d, punt.Packet{Frame: batch[0], In: d.Port(), To: p.inbound}):
			p.punted++
		default:
			w.drop(p, batch[:1], drop.For.KernelLimit)
		}
		batch = batch[n:]
	}
	w.punts.Flush()
}

// Room implements port.Transmitter. A port that is full drops, and holds up no other.
func (*shared) Room(*frame.Cache) (room, inFlight int) { return batchSize, 0 }

// Pending implements port.Transmitter.
func (*shared) Pending() bool { return false }

// Outcome implements port.Transmitter.
func (*shared) Outcome() (unsent, refused uint64) { return 0, 0 }

// connectShared readies the shared stage, before a port is given a device. The pool can
// have been renewed only after a Drain, and so while no packet is moving.
func (e *Engine) connectShared() error {
	s := e.shared
	if s == nil {
		return nil
	}
	if slots := e.pool.Slots(); len(s.onward) != slots {
		s.onward = make([]forward.Decision, slots)
	}
	return e.connectTransmitters(s.index, port.Device{Transmitters: []port.Transmitter{s}})
}

// steer tells the workers which packets pass the shared stage. One that falls idle keeps
// its packets, since later ones would overtake those that it still holds.
func (e *Engine) steer(stages []stage.Stage) {
	if e.shared == nil || stages[e.shared.index].Idle {
		return
	}
	for _, w := range e.workers {
		w.call(func(time.Duration) {
			for i := range stages {
				w.ports[i].sharedIn, w.ports[i].sharedOut = stages[i].SharedIn, stages[i].SharedOut
			}
		})
	}
}
