package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
	"github.com/weir-router/weir/spec"
)

// Connect gives a port a device in place of the one it had. When it returns, no
// worker uses the old device's queues.
func (e *Engine) Connect(index int, d port.Device) (err error) {
	p := &e.ports[index]
	d.Transmitters = d.Transmitters[:min(len(d.Transmitters), len(e.workers))]
	if len(d.Transmitters)+len(d.Receivers) > 0 {
		err = e.connectShared()
	}
	if err = errors.Join(err, e.connectTransmitters(index, d)); err != nil {
		return err
	}
	for _, w := range e.workers {
		var sources []source
		for queue, r := range d.Receivers {
			if e.workerFor(index, queue) != w {
				continue
			}
			s := source{Receiver: r, port: index}
			if queue < len(d.BusyPollers) {
				s.poller = d.BusyPollers[queue]
			}
			sources = append(sources, s)
		}
		if w == p.owner && d.FromKernel != nil {
			sources = append(sources, source{Receiver: d.FromKernel, port: index, fromKernel: true})
		}
		w.call(func(time.Duration) {
			w.ports[index].toKernel, w.ports[index].inbound, w.ports[index].shadowed = d.ToKernel, d.Inbound, d.Shadowed
			w.sources = append(slices.DeleteFunc(w.sources, func(s source) bool { return s.port == index }), sources...)
			err = errors.Join(err, w.sleeper.watch(w.sources))
		})
	}
	return err
}

func (e *Engine) connectTransmitters(index int, d port.Device) error {
	p := &e.ports[index]
	spread := p.spreader // only Connect sets it
	if len(d.Transmitters) < 2 {
		spread = nil
	} else if spread == nil || len(spread.queues) != len(d.Transmitters) {
		spread = &spreader{memory: &e.pool.Memory, queueOf: make([]rank, e.pool.Slots()), queues: make([]remoteQueue, len(d.Transmitters))}
	}
	// The owner comes last, so that it spreads only to queues that are ready.
	for r := rank(len(e.workers) - 1); r > 0; r-- {
		w := e.ranked(index, r)
		state, s := &w.ports[index], w.ports[index].scheduler
		var out port.Transmitter
		if int(r) < len(d.Transmitters) {
			out = d.Transmitters[r]
		}
		if s == nil && out == nil {
			continue
		}
		if s == nil {
			var err error
			if s, err = e.newRelay(index, w); err != nil {
				return err
			}
		}
		if out != nil && spread != p.spreader {
			spread.queues[r].released, spread.queues[r].doorbell = s.released, w.sleeper.doorbell
		}
		w.call(func(time.Duration) {
			if state.scheduler == nil {
				state.scheduler, w.schedulers = s, append(w.schedulers, s)
				state.record(state.recorder)
			}
			s.tx.connect(out, d)
			state.direct = p.plain && out != nil
		})
	}
	var out port.Transmitter
	if len(d.Transmitters) > 0 {
		out = d.Transmitters[0]
	}
	p.owner.call(func(time.Duration) {
		p.tx.connect(out, d)
		p.spreader = spread
		if spread != nil {
			spread.setLimit(p.tx.perPacket)
		}
	})
	for _, w := range e.workers {
		w.call(func(time.Duration) { w.ports[index].mayShard = min(len(p.shards), len(d.Transmitters)) })
	}
	return nil
}

// newRelay returns the scheduler for a worker that does not own a port.
func (e *Engine) newRelay(index int, w *worker) (_ *scheduler, err error) {
	queue := e.ports[index].stage.Bottleneck
	if !e.ports[index].plain { // so it will stay empty
		queue, err = spec.Bottleneck{Params: aqm.Params{Limit: 1}}.Resolve()
	}
	s := &scheduler{port: &w.ports[index], released: ring.New[frame.Frame](releasedRing)}
	if err == nil {
		s.Bottleneck, err = bottleneck.New(queue, bottleneck.Subscribers{}, &e.pool.Memory, w.cache)
	}
	return s, err
}

// centralise sends all of a port's packets through its owner from now on.
func (e *Engine) centralise(index int) {
	if !e.ports[index].plain {
		return
	}
	e.ports[index].plain = false
	for r := rank(1); int(r) < len(e.workers); r++ {
		w := e.ranked(index, r)
		w.call(func(time.Duration) { w.ports[index].direct = false })
	}
}

// Disconnect takes a port's device away. When it returns, nothing uses the device.
func (e *Engine) Disconnect(index int) error {
	err := e.Connect(index, port.Device{})
	e.injector.Sync()
	return err
}

// SetOwnAddresses tells the workers whose control traffic goes first.
func (e *Engine) SetOwnAddresses(own packet.AddressSet) {
	for _, w := range e.workers {
		w.call(func(time.Duration) { w.own = own })
	}
}

// Drain takes in what the receive queues hold, sends what is waiting for at most
// patience, drops the rest, and disconnects every port. The engine then holds no
// frame, and does not touch the pool until the next Connect.
func (e *Engine) Drain(patience time.Duration) (err error) {
	const mostPasses = 32 // enough to empty a receive ring
	for _, w := range e.workers {
		w.call(func(time.Duration) {
			for range mostPasses {
				if w.pass(w.now()) == 0 {
					break
				}
			}
			w.sources = nil
			err = errors.Join(err, w.sleeper.watch(nil))
		})
	}
	for deadline := time.Now().Add(patience); e.holding() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	for i := range e.ports {
		err = errors.Join(err, e.Disconnect(i))
	}
	for _, w := range e.workers {
		w.call(func(now time.Duration) {
			for w.pass(now) > 0 { // with no device, a pass drops what it finds
				continue
			}
		})
	}
	return err
}

// holding reports whether any packet is still on its way out.
func (e *Engine) holding() (held bool) {
	for _, w := range e.workers {
		w.call(func(time.Duration) { held = held || slices.ContainsFunc(w.schedulers, (*scheduler).holding) })
	}
	return held
}
