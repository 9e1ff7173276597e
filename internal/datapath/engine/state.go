package engine

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/forward"
)

// PortState is a port's totals.
type PortState struct {
	// Packets that came in by the port.
	Received, ReceivedBytes uint64
	Ways                    [forward.Ways]uint64 // those that did not go Out, by way
	KernelLimited           uint64               // those that the kernel should have had
	KernelFailed            uint64               // those in Ways that it refused

	// Packets that were to leave by it.
	bottleneck.State
	InHandoff   uint64
	HandoffFull uint64
	Late        time.Duration
	Refused     uint64 // counted in Sent, and then dropped by the device
}

// WorkerState says where a worker runs and how long it has spent on packets.
type WorkerState struct {
	CPU  int
	Busy time.Duration
}

// State is an engine at about one moment. Its counters add up exactly.
type State struct {
	Uptime  time.Duration
	Ports   []PortState
	Workers []WorkerState
}

// State asks each worker for a copy of its counters. The packet path writes
// them with plain stores, since only it ever reads them.
//
// The ways out are read before the ways in. A packet that moves meanwhile is
// then counted as received and in a hand-off, and never as sent but not received.
func (e *Engine) State() State {
	s := State{Ports: make([]PortState, len(e.ports)), Workers: make([]WorkerState, len(e.workers))}
	for i := range e.ports {
		s.Ports[i].KernelFailed = e.courier.failed[i].Load()
	}
	// The last worker is asked only once, so with one worker the view is of one instant.
	last := len(e.workers) - 1
	for i, w := range e.workers {
		w.do(func(now time.Duration) {
			if w.readWaysOut(&s, now); i == last {
				w.addWaysIn(&s, i)
			}
		})
	}
	for i, w := range e.workers[:last] {
		w.do(func(time.Duration) { w.addWaysIn(&s, i) })
	}
	return s
}

// Curve samples a port's drop curve, or returns nil if it has none.
func (e *Engine) Curve(port int) []aqm.Point {
	points, p := make([]aqm.Point, 256), &e.ports[port]
	p.owner.do(func(time.Duration) { points = p.Curve(points) })
	return points
}

func (w *worker) readWaysOut(s *State, now time.Duration) {
	s.Uptime = now
	for i := range w.lanes {
		e, p := w.lanes[i].owned, &s.Ports[i]
		if e == nil {
			continue
		}
		e.State(now, &p.State)
		p.Late = e.late
		p.InHandoff = -p.Offered // addWaysIn adds what was routed here
		if p.Refused = e.retired; e.out != nil {
			p.Refused += e.out.Refused()
		}
	}
}

func (w *worker) addWaysIn(s *State, index int) {
	s.Workers[index] = WorkerState{w.cpu, w.busy}
	for i := range w.lanes {
		l, p := &w.lanes[i], &s.Ports[i]
		p.Received += l.received
		p.ReceivedBytes += l.receivedBytes
		p.KernelLimited += l.limited
		p.InHandoff += l.routed - l.unhanded
		p.HandoffFull += l.unhanded
		for way, n := range l.ways {
			p.Ways[way] += n
		}
	}
}
