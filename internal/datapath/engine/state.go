package engine

import (
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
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
	RingPeak  int // the most packets seen waiting in a receive ring
}

// WorkerState says where a worker runs and how long it has spent on packets.
type WorkerState struct {
	CPU              int
	Busy, LongestGap time.Duration
}

// State is an engine at about one moment. Its counters add up exactly.
type State struct {
	Uptime  time.Duration
	Ports   []PortState
	Workers []WorkerState
}

// exit counts the packets that have left the engine, from a port to Linux and by its link.
type exit struct {
	injected, refused uint64
	sent              uint64
	lost              drop.Counts
}

// State asks each worker for a copy of its counters. The packet path writes
// them with plain stores, since only it ever reads them.
//
// The ways out are read before the ways in. A packet that moves meanwhile is
// then counted as received and in a handoff, and never as sent but not received.
func (e *Engine) State() State {
	s := State{Ports: make([]PortState, len(e.ports)), Workers: make([]WorkerState, len(e.workers))}
	exits, relayed := make([]exit, len(e.ports)), make([]bottleneck.State, len(e.ports))
	for i := range exits {
		exits[i].injected, exits[i].refused = e.injector.Outcome(i)
	}
	e.callInStages([]func(*worker, time.Duration){
		func(w *worker, _ time.Duration) { w.addTransmitted(exits) },
		func(w *worker, now time.Duration) { w.readSchedulers(&s, relayed, now) },
		func(w *worker, _ time.Duration) { w.addWaysIn(&s) },
	})
	for i, out := range exits {
		p := &s.Ports[i]
		addQueue(&p.State, &relayed[i])
		p.Device += int(p.Sent - out.sent - out.lost.Total())
		p.Sent = out.sent
		p.InHandoff -= p.Offered + out.injected + out.refused
		p.ToKernel += out.injected
		p.Drops.KernelLimit += out.refused
		drop.Add(&p.Drops, &out.lost)
	}
	return s
}

// callInStages runs each stage on every worker before the next. A lone worker is
// called only once, so then the view is of one instant.
func (e *Engine) callInStages(stages []func(*worker, time.Duration)) {
	step := 1
	if len(e.workers) == 1 {
		step = len(stages)
	}
	for together := range slices.Chunk(stages, step) {
		for _, w := range e.workers {
			w.call(func(now time.Duration) {
				for _, stage := range together {
					stage(w, now)
				}
			})
		}
	}
}

// Curve samples a port's drop curve, or returns nil if it has none.
func (e *Engine) Curve(port int) []aqm.Point {
	points, p := make([]aqm.Point, 256), &e.ports[port]
	p.owner.call(func(time.Duration) { points = p.Curve(points) })
	return points
}

func (w *worker) addTransmitted(exits []exit) {
	for i := range w.ports {
		if s := w.ports[i].scheduler; s != nil {
			sent, lost := s.tx.outcome()
			exits[i].sent += sent
			drop.Add(&exits[i].lost, &lost)
		}
	}
}

// readSchedulers copies the state of the ports that the worker owns, and adds its
// own queues for the other ports to relayed.
func (w *worker) readSchedulers(s *State, relayed []bottleneck.State, now time.Duration) {
	s.Uptime = now
	for i := range w.ports {
		scheduler, p := w.ports[i].scheduler, &s.Ports[i]
		if scheduler == nil {
			continue
		}
		p.Late = max(p.Late, scheduler.late)
		if scheduler.released == nil {
			scheduler.State(now, &p.State)
			continue
		}
		var own bottleneck.State
		scheduler.State(now, &own)
		addQueue(&relayed[i], &own)
	}
}

// addQueue adds the state of a plain queue or a shard to another's.
func addQueue(to, more *bottleneck.State) {
	to.Marked += more.Marked
	to.Device += more.Device
	to.Delayed += more.Delayed
	to.Offered += more.Offered
	to.Sent += more.Sent
	to.SentBytes += more.SentBytes
	to.Queue += more.Queue
	to.Average += more.Average
	drop.Add(&to.Drops, &more.Drops)
	to.Sojourn.Seconds += more.Sojourn.Seconds
	for i, packets := range more.Sojourn.Counts {
		to.Sojourn.Counts[i] += packets
	}
}

func (w *worker) addWaysIn(s *State) {
	s.Workers[slices.Index(w.engine.workers, w)] = WorkerState{w.cpu, w.busy, w.longestGap}
	for i := range w.ports {
		from, p := &w.ports[i], &s.Ports[i]
		p.Received.add(from.received)
		p.FromKernel.add(from.fromKernel)
		p.ToKernel += from.leftToKernel
		p.InHandoff += from.scheduled + from.punted
		drop.Add(&p.Drops, &from.drops)
	}
	for _, source := range w.sources {
		if gauged, ok := source.Receiver.(port.Gauged); ok {
			s.Ports[source.port].RingPeak = max(s.Ports[source.port].RingPeak, gauged.Peak())
		}
	}
}
