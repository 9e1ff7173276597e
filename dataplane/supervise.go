package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/port/plan"
)

const (
	// surveyPeriod is how often the router looks at what rtnetlink does not
	// announce: rules, tc programs and the number of channels.
	surveyPeriod = 400 * time.Millisecond
	// downPeriod is how often a port that is down is looked at. The kernel may
	// take a second to announce a carrier.
	downPeriod = 50 * time.Millisecond
)

// supervise keeps the ports in step with Linux until Close.
func (r *Router) supervise() {
	surveyed := time.Now()
	for patience := downPeriod; ; {
		events, err := r.events.Events(patience, func(rtnl.Message) {})
		overrun := errors.Is(err, rtnl.ErrOverrun)
		if overrun {
			err = nil
		}
		due := time.Since(surveyed) >= surveyPeriod
		if due {
			surveyed = time.Now()
		}
		r.mu.Lock()
		closed, allUp := r.closed, false
		if !closed && err == nil {
			allUp, err = r.followInterfaces(events > 0 || overrun)
			if due && err == nil {
				r.survey()
				r.publish()
			}
		}
		r.mu.Unlock()
		if closed {
			return
		} else if err != nil {
			r.fail(fmt.Errorf("following the interfaces: %w", err))
			return
		}
		patience = max(surveyPeriod-time.Since(surveyed), time.Millisecond)
		if !allUp {
			patience = min(patience, downPeriod)
		}
	}
}

// survey follows the rules.
func (r *Router) survey() {
	r.adopt(r.surveyor.Survey(r.spec.Mode, r.devices(), r.links))
	for _, p := range r.interfaces() {
		if p.sockets != nil {
			p.steerFailure = r.steer(p)
		}
	}
	r.logWarnings()
}

// followInterfaces looks at each port's interface, and if changed at the others
// too. After an error the router cannot go on.
func (r *Router) followInterfaces(changed bool) (allUp bool, err error) {
	if changed {
		if err := r.listInterfaces(); err != nil {
			return false, err
		}
		r.engine.SetOwnAddresses(packet.NewAddressSet(r.addresses.Of(netdev.AnyInterface)))
	}
	for _, p := range r.interfaces() {
		p.followFailure = r.follow(p, changed)
		p.clearErrors()
	}
	if r.outgrown() && r.changing.TryLock() { // or at a later look, so that links are followed meanwhile
		err = r.fitPorts()
		r.changing.Unlock()
	}
	if err == nil {
		r.reattach()
	}
	allUp = !slices.ContainsFunc(r.ports, func(p *attachment) bool { return !p.up() })
	r.logWarnings()
	return allUp, err
}

func (r *Router) follow(p *attachment, changed bool) error {
	now, err := netdev.Probe(p.name)
	p.present = err == nil
	if err != nil && !errors.Is(err, netdev.ErrNoDevice) {
		return err
	}
	if p.sockets != nil && (!p.present || now.Index != p.device.Index || p.xdp != nil && !now.HasXDP) {
		r.log.Warn().Str("port", p.name).Msg("the interface has gone; waiting for one of that name")
		if err := r.letGo(p); err != nil {
			return err
		}
	}
	if !p.present {
		return nil
	}
	was, wasUp := p.device, p.up()
	p.device = now
	if changed || p.sockets == nil || now.Speed != was.Speed {
		p.plan = plan.For(now, r.spec, r.steering, r.startedOnLinux)
	}
	if p.sockets == nil {
		return checkMTU(now)
	}
	if p.up() != wasUp {
		r.log.Info().Str("port", p.name).Bool("up", p.up()).Msg("the link changed")
	}
	if p.up() != wasUp || now.Speed != was.Speed || now.MTU != was.MTU {
		err = r.connect(p)
	}
	if changed {
		err = errors.Join(err, r.tellLocal(p), r.followTap(p))
		r.cover(p)
	}
	return errors.Join(err, checkMTU(now), r.coverQueues(p), r.followDriver(p))
}

// followTap mends the TAP. If that has been deleted, the port is attached anew.
func (r *Router) followTap(p *attachment) error {
	if p.tap == nil {
		return nil
	}
	if err := p.tap.Follow(p.device.MAC); err != nil {
		return errors.Join(err, r.letGo(p))
	}
	return nil
}

// coverQueues gives a socket to each receive queue that has been added.
func (r *Router) coverQueues(p *attachment) error {
	if p.xdp == nil || p.xdp.Queues() >= p.device.Queues {
		return nil
	}
	had := p.xdp.Queues()
	err := p.xdp.CoverQueues(p.device.Queues)
	if p.xdp.Queues() == had {
		return err
	}
	r.log.Info().Str("port", p.name).Int("queues", p.xdp.Queues()).Msg("the interface has more receive queues; until a restart, packets on the new ones cost an extra copy")
	err = errors.Join(err, r.connect(p))
	if p.diverted {
		err = errors.Join(err, p.sockets.Divert())
	}
	return err
}

// clearErrors reads the packet sockets' counts, which clears the error that a link
// leaves in them when it goes down.
func (p *attachment) clearErrors() {
	if p.sockets != nil && p.xdp == nil {
		p.sockets.Missed()
	}
	if p.fromKernel != nil {
		p.fromKernel.Missed()
	}
}

// letGo takes a port from the running engine and detaches it.
func (r *Router) letGo(p *attachment) error {
	return errors.Join(r.disengage(p), r.engine.Disconnect(p.index), p.detach())
}

// reattach takes up each port that can be. All are attached before any is engaged,
// since until then Linux forwards between them.
func (r *Router) reattach() {
	ports := slices.DeleteFunc(r.interfaces(), func(p *attachment) bool {
		return p.sockets != nil || !p.present || !r.fits(p) || checkMTU(p.device) != nil
	})
	for _, step := range []func(*attachment) error{r.lock, r.attach, r.engage} {
		var sound []*attachment
		for _, p := range ports {
			if p.followFailure = step(p); p.followFailure == nil {
				sound = append(sound, p)
			} else {
				p.followFailure = errors.Join(p.followFailure, r.letGo(p))
			}
		}
		ports = sound
	}
}
