package engine

import (
	"errors"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/port"
)

// Connect gives a port a device in place of the one it had. When it returns, no
// worker uses the old device's queues.
func (e *Engine) Connect(index int, d port.Device) (err error) {
	p := &e.ports[index]
	p.owner.call(func(time.Duration) { p.tx.connect(d) })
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
			w.ports[index].toKernel, w.ports[index].shadowed = d.ToKernel, d.Shadowed
			w.sources = append(slices.DeleteFunc(w.sources, func(s source) bool { return s.port == index }), sources...)
			err = errors.Join(err, w.sleeper.watch(w.sources))
		})
	}
	return err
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
				if w.pass(e.now()) == 0 {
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
	for i := range e.ports {
		p := &e.ports[i]
		p.owner.call(func(time.Duration) { held = held || p.Waiting() > 0 || p.tx.pending() || p.handedOff() })
	}
	return held
}
