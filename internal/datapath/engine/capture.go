package engine

import (
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/capture"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// rewritten covers all that the forwarder changes in a packet.
const rewritten = 32

// Capture copies the packets that enter and leave by a port to a buffer for each
// worker, until stop. Events are timed from origin. Punted packets are left out,
// since Linux sees those.
func (e *Engine) Capture(index int, filter *capture.Filter) (buffers []*capture.Buffer, origin time.Time, stop func()) {
	for _, w := range e.workers {
		buffer, p := capture.NewBuffer(), &w.ports[index]
		buffer.Filter = filter
		first := &recorder{engine: e, marked: make([]bool, e.pool.Slots())}
		buffers = append(buffers, buffer)
		w.call(func(time.Duration) {
			if p.recorder == nil {
				p.record(first)
			}
			p.recorder.buffers = append(p.recorder.buffers, buffer)
		})
	}
	return buffers, e.origin, func() {
		for i, w := range e.workers {
			p := &w.ports[index]
			w.call(func(time.Duration) {
				p.recorder.buffers = slices.DeleteFunc(p.recorder.buffers, func(b *capture.Buffer) bool { return b == buffers[i] })
				if len(p.recorder.buffers) == 0 {
					p.record(nil)
				}
			})
		}
	}
}

func (p *portState) record(r *recorder) {
	p.recorder = r
	switch {
	case p.scheduler == nil:
	case r == nil:
		p.scheduler.Observe(nil)
	default:
		p.scheduler.Observe(r)
	}
}

// recorder is one worker's part of the captures of one port. It exists only while
// there are some, and implements bottleneck.Observer.
type recorder struct {
	engine  *Engine
	buffers []*capture.Buffer
	marked  []bool // by slot: the packets that were marked and have not left yet

	// A received batch as it was before the forwarder.
	arrived [batchSize]frame.Frame
	heads   [batchSize][rewritten]byte
}

// add copies a packet, with head in place of its first bytes.
func (r *recorder) add(e capture.Event, head, data []byte) {
	for _, b := range r.buffers {
		if b.Filter.Passes(data) {
			b.Add(e, head, data[len(head):])
		}
	}
}

func (r *recorder) arriving(batch []frame.Frame) {
	for i, f := range batch {
		r.arrived[i], r.heads[i] = f, [rewritten]byte(r.engine.pool.Head(f)[:])
	}
}

// decided records the batch given to arriving. With same there is only one decision.
func (r *recorder) decided(now time.Duration, decisions []forward.Decision, same, shadowed bool) {
	for i, d := range decisions {
		if same {
			d = decisions[0]
		}
		e := capture.Event{Time: now}
		if d.Action() == forward.Drop {
			e.Fate, e.Reason = capture.Dropped, d.Reason()
		} else if d.Action() != forward.Transmit && !shadowed {
			continue
		}
		data := packet.Finished(&r.engine.pool.Memory, r.arrived[i])
		n := min(len(data), rewritten)
		r.add(e, r.heads[i][:n], data)
	}
}

func (r *recorder) setMarked(f frame.Frame, marked bool) (was bool) {
	if slot := r.engine.pool.Slot(f); slot < len(r.marked) { // the pool may have been renewed
		was, r.marked[slot] = r.marked[slot], marked
	}
	return was
}

// Marked implements bottleneck.Observer.
func (r *recorder) Marked(f frame.Frame) { r.setMarked(f, true) }

// Dropped implements bottleneck.Observer.
func (r *recorder) Dropped(frames []frame.Frame, why drop.Reason) { r.dropped(frames, why, true) }

func (r *recorder) dropped(frames []frame.Frame, why drop.Reason, outbound bool) {
	e := capture.Event{Time: r.engine.now(), Outbound: outbound, Fate: capture.Dropped, Reason: why}
	for _, f := range frames {
		r.setMarked(f, false)
		r.add(e, nil, packet.Finished(&r.engine.pool.Memory, f))
	}
}

func (r *recorder) leaving(now time.Duration, batch []frame.Frame) {
	for _, f := range batch {
		e := capture.Event{Time: now, Outbound: true}
		if r.setMarked(f, false) {
			e.Fate = capture.Marked
		}
		r.add(e, nil, packet.Finished(&r.engine.pool.Memory, f))
	}
}
