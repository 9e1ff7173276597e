package dataplane

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

const (
	firewallPeriod = 2 * time.Second
	// downPeriod is how often a port that is down is looked at. The kernel may
	// take a second to announce a carrier.
	downPeriod = 50 * time.Millisecond
)

// supervise keeps the ports in step with their interfaces until Close.
func (r *Router) supervise() {
	surveyed := time.Now()
	for patience := downPeriod; ; {
		events, err := r.events.Events(patience, func(rtnl.Message) {})
		r.mu.Lock()
		if r.closed {
			r.mu.Unlock()
			return
		}
		overrun := errors.Is(err, rtnl.ErrOverrun)
		if err != nil && !overrun {
			r.mu.Unlock()
			r.fail(fmt.Errorf("watching the interfaces: %w", err))
			return
		}
		patience = firewallPeriod
		for _, p := range r.ports {
			if p.wire == nil && (events > 0 || overrun || !p.up()) {
				r.follow(p)
			}
			if !p.up() {
				patience = downPeriod
			}
		}
		devices, routing := r.devices(), r.spec.Mode == spec.Route
		r.mu.Unlock()
		if routing && time.Since(surveyed) >= firewallPeriod {
			r.surveyFirewall(devices)
			surveyed = time.Now()
		}
	}
}

func (r *Router) follow(p *attachment) {
	err := r.reconcile(p)
	if err == nil {
		p.trouble = ""
	} else if p.trouble != err.Error() {
		p.trouble = err.Error()
		r.log.Error().Str("port", p.name).Err(err).Msg("the port could not follow its interface")
	}
}

func (r *Router) reconcile(p *attachment) error {
	now, err := netdev.Probe(p.name)
	gone := errors.Is(err, netdev.ErrNoDevice)
	if err != nil && !gone {
		return err
	}
	if p.sockets != nil && (gone || now.Index != p.device.Index || p.xdp != nil && !now.HasXDP) {
		r.log.Warn().Str("port", p.name).Msg("the interface has gone; waiting for one of that name")
		if err := r.letGo(p); err != nil {
			return err
		}
	}
	if gone {
		return nil
	}
	was, wasUp := p.device, p.up()
	p.device = now
	if now.MTU != was.MTU && afxdp.SlotSize(now.MTU+frameOverhead) > r.pool.SlotSize() {
		r.log.Error().Str("port", p.name).Int("mtu", now.MTU).Msg("packets this long do not fit the frames and will miss the fast path; restart the router")
	}
	if p.sockets == nil {
		return r.reattach(p)
	}
	if p.up() != wasUp {
		r.log.Info().Str("port", p.name).Bool("up", p.up()).Msg("the link changed")
		r.connect(p)
	}
	if p.tap != nil && !slices.Equal(now.MAC, was.MAC) {
		err = p.tap.SetMAC(now.MAC)
	}
	return errors.Join(err, r.tellOwnAddresses(p))
}

// letGo takes a port from the running engine and detaches it.
func (r *Router) letGo(p *attachment) error {
	return errors.Join(r.engine.Disconnect(p.index), r.detach(p))
}

func (r *Router) reattach(p *attachment) error {
	if need := r.xdpOptions(p.device).Frames(); need > p.reserved && r.spec.IO != spec.Packet {
		return errors.New("the new interface has more or longer queues than the frame pool was sized for; restart the router")
	}
	for _, step := range []func(*attachment) error{r.claim, r.attach, r.engage} {
		if err := step(p); err != nil {
			return errors.Join(err, r.letGo(p))
		}
	}
	return nil
}

// surveyFirewall warns of rules that have appeared since the last look.
func (r *Router) surveyFirewall(devices []netdev.Device) {
	found, err := firewall.Bypassed(devices)
	if err != nil { // rules or ports are changing; the next look will do
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.ContainsFunc(found, func(rule string) bool { return !slices.Contains(r.bypassed, rule) }) {
		r.log.Error().Strs("skipped", found).Msg("FIREWALL BYPASSED: rules have appeared that forwarded packets do not meet; stop the router for them to apply")
	}
	r.bypassed = found
}
