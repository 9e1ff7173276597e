package engine

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Traffic counts packets and their bytes.
type Traffic struct{ Packets, Bytes uint64 }

func (t *Traffic) count(batch []frame.Frame) {
	t.add(Traffic{uint64(len(batch)), uint64(frame.TotalLen(batch))})
}

func (t *Traffic) add(more Traffic) {
	t.Packets += more.Packets
	t.Bytes += more.Bytes
}

// PortState is a port's totals. None that counts events ever decreases.
type PortState struct {
	Received   Traffic // from the link
	FromKernel Traffic // from Linux, to leave by the port
	ToKernel   uint64

	// State is the bottleneck's, with the whole port's Drops. Sent is what the
	// driver took, and Device includes what it has yet to be offered.
	bottleneck.State
	InHandoff uint64 // on the way to the port's owner, or from the port to Linux
	Late      time.Duration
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
// then counted as received and in a handoff, and never as sent but not received.
func (e *Engine) State() State {
	s := State{Ports: make([]PortState, len(e.ports)), Workers: make([]WorkerState, len(e.workers))}
	refused := make([]uint64, len(e.ports))
	for i := range e.ports {
		s.Ports[i].ToKernel, refused[i] = e.injector.Outcome(i)
		s.Ports[i].InHandoff -= s.Ports[i].ToKernel + refused[i] // addWaysIn adds what was punted
	}
	// The last worker is asked only once, so with one worker the view is of one instant.
	last := len(e.workers) - 1
	for i, w := range e.workers {
		w.call(func(now time.Duration) {
			w.readWaysOut(&s, now)
			if i == last {
				w.addWaysIn(&s, i)
			}
		})
	}
	for i, w := range e.workers[:last] {
		w.call(func(time.Duration) { w.addWaysIn(&s, i) })
	}
	for i := range s.Ports {
		s.Ports[i].Drops.KernelLimit += refused[i]
	}
	return s
}

// Curve samples a port's drop curve, or returns nil if it has none.
func (e *Engine) Curve(port int) []aqm.Point {
	points, p := make([]aqm.Point, 256), &e.ports[port]
	p.owner.call(func(time.Duration) { points = p.Curve(points) })
	return points
}

func (w *worker) readWaysOut(s *State, now time.Duration) {
	s.Uptime = now
	for i := range w.ports {
		scheduler, p := w.ports[i].scheduler, &s.Ports[i]
		if scheduler == nil {
			continue
		}
		scheduler.State(now, &p.State)
		unsent, lost := scheduler.tx.outcome()
		p.Sent -= unsent + lost.Total()
		p.Device += int(unsent)
		drop.Add(&p.Drops, &lost)
		p.Late = scheduler.late
		p.InHandoff -= p.Offered // addWaysIn adds what was scheduled
	}
}

func (w *worker) addWaysIn(s *State, index int) {
	s.Workers[index] = WorkerState{w.cpu, w.busy}
	for i := range w.ports {
		from, p := &w.ports[i], &s.Ports[i]
		p.Received.add(from.received)
		p.FromKernel.add(from.fromKernel)
		p.ToKernel += from.leftToKernel
		p.InHandoff += from.scheduled + from.punted
		drop.Add(&p.Drops, &from.drops)
	}
}
