package dataplane

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/internal/port/tap"
	"github.com/weir-router/weir/spec"
)

// attachment is what the router has arranged with one port's interface.
type attachment struct {
	index   int
	name    string
	wire    *Wire // or:
	device  netdev.Device
	present bool // the interface exists
	plan    plan.Plan

	attached
	io       string
	reserved int // frames set aside for it

	missed, unshaped uint64 // while it was attached before
	followFailure    error  // at the last look at the interface; the next tries again
}

// attached is the part of an attachment that detach undoes.
type attached struct {
	sockets port.Sockets
	xdp     *afxdp.Port    // the same, if they are AF_XDP's
	packet  *afpacket.Port // or AF_PACKET's
	loss    *netdev.LossCounter
	undo    []netdev.Undo

	narrowed   bool // its RSS table, by us
	busyPolled bool
	sawUnlent  bool

	tap        *tap.Tap
	fromKernel *afpacket.Receiver
	redirect   *egress.Redirect
	unshaping  error // why Linux's own packets are not taken back

	diverted     bool
	forwardDrop  *firewall.OwnedTable
	steerFailure error // after the last survey
}

func (p *attachment) up() bool {
	return p.wire != nil || p.sockets != nil && p.device.Up && p.device.Carrier
}

// keep records how to undo a change, if there was one.
func (p *attachment) keep(undo netdev.Undo, err error) (changed bool, _ error) {
	if undo != nil {
		p.undo = append(p.undo, undo)
	}
	return undo != nil, err
}

// eachPort takes the ports through some steps, all through one before the next.
func eachPort(ports []*attachment, steps ...func(*attachment) error) error {
	for _, step := range steps {
		for _, p := range ports {
			if err := step(p); err != nil {
				return fmt.Errorf("%s: %w", p.name, err)
			}
		}
	}
	return nil
}

// lock keeps other routers off a port. It comes first, so that a second router
// is refused before it touches anything.
func (r *Router) lock(p *attachment) (err error) {
	if p.wire != nil {
		return nil
	}
	p.tap, err = tap.Open(p.device.Index)
	if errors.Is(err, tap.ErrNoTUN) && r.spec.Mode == spec.Bridge && r.spec.WAN == "" { // a bridge punts nothing
		p.unshaping = err
		return nil
	}
	return err
}

// attach opens a port. Its packets still go to the kernel until engage.
func (r *Router) attach(p *attachment) error {
	if p.wire != nil {
		p.io = "memory"
		return nil
	}
	bridge := r.spec.Mode == spec.Bridge
	if bridge {
		if _, err := p.keep(p.device.Promiscuous()); err != nil {
			return err
		}
	}
	offloads, undo, err := p.device.DisableOffloads(bridge, p.plan.XDP)
	if _, err := p.keep(undo, err); err != nil {
		return err
	}
	why, err := r.openSockets(p)
	if err != nil {
		return err
	}
	p.loss = p.device.CountLoss()
	if err := r.openKernelPaths(p); err != nil {
		return err
	}
	r.narrowRSS(p)
	r.startBusyPolling(p)

	event := r.log.Info()
	if p.io == afxdp.Generic.String() || p.xdp == nil && (p.plan.XDP || p.plan.Fallback) {
		event = r.log.Warn()
	}
	if len(offloads) > 0 {
		event = event.Strs("offloads_off", offloads)
	}
	event.Str("port", p.name).Str("io", p.io).Int("queues", len(p.sockets.Device().Receivers)).Bool("busy_poll", p.busyPolled).Str("why", why).Msg("port attached")
	return nil
}

// narrowRSS keeps flows off the copying queues. It comes after the attach, which resets
// the table on some drivers. The port works without it, so a failure is only logged.
func (r *Router) narrowRSS(p *attachment) {
	if p.xdp == nil || p.xdp.Options().CopyingQueues == 0 {
		return
	}
	queues, message := p.xdp.Options().Queues, "packets on queues beyond the workers' cost an extra copy"
	narrowed, err := p.keep(p.device.NarrowRSS(queues))
	if p.narrowed = narrowed; narrowed {
		message = "the RSS table is narrowed to the workers' queues while the router runs"
	}
	r.log.Info().Str("port", p.name).Err(err).Int("queues", queues).Int("of", p.device.Queues).Msg(message)
}

// startBusyPolling defers the port's interrupts as soon as workers can stand in for
// them, and reports whether that is now. Before then it would only add delay.
func (r *Router) startBusyPolling(p *attachment) (started bool) {
	if p.xdp == nil || p.busyPolled || !p.xdp.BusyPolled() {
		return false
	}
	p.busyPolled = true
	if changed, err := p.keep(p.device.DeferInterrupts()); changed {
		r.log.Info().Str("port", p.name).Msg("napi_defer_hard_irqs and gro_flush_timeout are set for busy polling while the router runs")
	} else if err != nil {
		r.log.Warn().Str("port", p.name).Err(err).Msg("interrupts will still compete with busy polling")
	}
	return true
}

// followDriver acts on what an attached port's driver has done since the last look.
func (r *Router) followDriver(p *attachment) (err error) {
	if p.xdp == nil {
		return nil
	}
	if !p.sawUnlent && p.xdp.Unlent() > 0 {
		p.sawUnlent = true
		r.log.Warn().Str("port", p.name).Str("driver", p.device.Driver).
			Msg(`the driver gave back frames that it was not lent; they are ignored, and such packets count as missed; io = "xdp-copy" avoids the fault`)
	}
	if r.startBusyPolling(p) {
		err = r.connect(p)
	}
	if !p.narrowed {
		return err
	}
	again, failure := p.device.KeepRSSNarrow(p.xdp.Options().Queues)
	if again {
		r.log.Info().Str("port", p.name).Msg("the RSS table was reset, and is narrowed again")
	}
	return errors.Join(err, failure)
}

// engage connects an attached port to the engine, and gives it its packets.
func (r *Router) engage(p *attachment) error {
	if err := r.connect(p); err != nil || p.wire != nil {
		return err
	}
	if !p.up() {
		r.log.Warn().Str("port", p.name).Msg("the link is down; forwarding starts when it comes up")
	}
	if err := r.tellLocal(p); err != nil {
		return err
	}
	return r.steer(p)
}

// connect tells the engine what the port can do now.
func (r *Router) connect(p *attachment) error {
	if p.wire != nil {
		return r.engine.Connect(p.index, p.wire.ends.Device(&r.pool.Memory))
	}
	d := p.sockets.Device()
	d.Down, d.Speed, d.MTU = !p.up(), p.plan.Speed, p.device.MTU
	if r.spec.Mode == spec.Route {
		d.ToKernel = p.tap
	}
	if p.tap != nil && p.name == r.spec.WAN {
		inbound, err := p.tap.Inbound()
		if err != nil {
			return err
		}
		d.Inbound = inbound
	}
	if p.fromKernel != nil {
		d.FromKernel = p.fromKernel
	}
	return r.engine.Connect(p.index, d)
}

// lost counts the packets that have missed the router, and that have gone round it.
func (p *attachment) lost() (missed, unshaped uint64) {
	missed, unshaped = p.missed, p.unshaped
	if p.loss != nil {
		missed += p.sockets.Missed() + p.loss.Total()
	}
	if p.fromKernel != nil {
		missed += p.fromKernel.Missed()
	}
	if p.redirect != nil {
		unshaped += p.redirect.Unshaped()
	}
	return missed, unshaped
}

// disengage gives both directions back to Linux. The port can still transmit.
func (p *attachment) disengage() error {
	err := p.release()
	if p.redirect != nil {
		p.unshaped += p.redirect.Unshaped()
		err = errors.Join(err, p.redirect.Close())
		p.redirect = nil
	}
	return err
}

// detach undoes as much of lock and attach as was done. The engine must have
// let go of the port.
func (p *attachment) detach() error {
	err := p.disengage()
	p.missed, p.unshaped = p.lost()
	if p.sockets != nil {
		err = errors.Join(err, p.sockets.Close())
	}
	if p.fromKernel != nil {
		err = errors.Join(err, p.fromKernel.Close())
	}
	for _, undo := range slices.Backward(p.undo) {
		err = errors.Join(err, undo())
	}
	if p.tap != nil {
		err = errors.Join(err, p.tap.Close())
	}
	p.attached = attached{}
	if err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}
