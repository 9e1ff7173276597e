package sim

import (
	"errors"
	"time"

	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// port is the router's own bottleneck, on the virtual clock.
type port struct {
	*Network
	settings       spec.Port
	queue          *bottleneck.Bottleneck
	due, retuneDue timer
	in             [1]frame.Frame
	out            [64]frame.Frame
}

func newPort(n *Network, settings spec.Port) (_ *port, err error) {
	p := &port{Network: n, settings: settings}
	if p.queue, err = bottleneck.New(settings.Bottleneck, bottleneck.Subscribers{}, &n.pool.Memory, n.free); err != nil {
		return nil, err
	}
	p.queue.UseEditor(p)
	p.due.fire, p.retuneDue.fire = p.transmit, p.retune
	p.schedule(&p.retuneDue, p.queue.Tuning().Due())
	return p, nil
}

func (p *port) schedule(t *timer, at time.Duration) {
	if at == bottleneck.Never {
		p.stop(t)
	} else if !t.isSet() || t.at != at {
		p.set(t, at)
	}
}

// take returns a frame that stands for a packet.
func (p *port) take(k *packet) (_ frame.Frame, ok bool) {
	var taken [1]frame.Frame
	if p.free.Take(taken[:]) == 0 {
		p.fail(errors.New("the simulated router ran out of frames"))
		return 0, false
	}
	f := p.pool.Start(taken[0]).WithLen(k.length)
	for p.pool.Slot(f) >= len(p.packets) {
		p.packets = append(p.packets, packet{})
	}
	p.packets[p.pool.Slot(f)] = *k
	return f, true
}

func (p *port) enqueue(k *packet) {
	if f, ok := p.take(k); ok {
		k.write(p.pool.Head(f))
		p.in[0] = f
		p.queue.Enqueue(p.now, p.in[:])
		p.schedule(&p.due, p.queue.Next())
	}
}

func (p *port) transmit() {
	for _, f := range p.out[:p.queue.Dequeue(p.now, p.out[:])] {
		p.arrived = p.packets[p.pool.Slot(f)]
		p.arrived.ce = marked(p.pool.Head(f))
		p.free.FreeOne(f)
		if !p.arrived.corrupt {
			p.arrived.path.deliver(&p.arrived)
		}
	}
	p.schedule(&p.due, max(p.queue.Next(), p.now+1))
}

// Copy duplicates a packet, for the link's impairments.
func (p *port) Copy(f frame.Frame) (frame.Frame, bool) {
	twin, ok := p.take(&p.packets[p.pool.Slot(f)])
	if ok {
		*p.pool.Head(twin) = *p.pool.Head(f)
	}
	return twin, ok
}

// Flip corrupts a packet, which then fails its receiver's checksum.
func (p *port) Flip(f frame.Frame, _ int) { p.packets[p.pool.Slot(f)].corrupt = true }

func (p *port) retune() {
	p.fail(p.queue.Tuning().Retune(func(use func(time.Duration)) { use(p.now) }))
	p.schedule(&p.retuneDue, max(p.queue.Tuning().Due(), p.now+1))
}

func (p *port) change(settings spec.Port) error {
	prepared, err := p.queue.Prepare(settings.Bottleneck, bottleneck.Subscribers{}, p.queue.Holding())
	if err != nil {
		return err
	}
	p.queue.Apply(p.now, prepared)
	p.settings = settings
	p.schedule(&p.due, p.queue.Next())
	p.schedule(&p.retuneDue, p.queue.Tuning().Due())
	return nil
}

func (p *port) status() status.Port {
	var state bottleneck.State
	p.queue.State(p.now, &state)
	return portstatus.OfBottleneck(p.settings, &state)
}
