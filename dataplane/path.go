package dataplane

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/survey"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/internal/port/tap"
	"github.com/weir-router/weir/spec"
)

// This file shares the traffic between the fast path and Linux. What Linux sends
// by a port is taken back and shaped, so either may forward.

// openKernelPaths prepares the way to Linux, for punts, and the way back.
func (r *Router) openKernelPaths(p *attachment) (err error) {
	if p.tap == nil {
		return nil
	}
	if p.xdp == nil {
		p.tap.Marker = &r.marker
	}
	err = p.tap.Follow(p.device.MAC)
	if err == nil && (r.spec.Mode == spec.Route || p.name == r.spec.WAN) {
		err = p.tap.InjectInto(p.device.Index)
	}
	if err != nil {
		return err
	}
	p.redirect, p.unshaping = egress.New(egress.Options{
		Device: p.device, TAP: p.tap.Index(), Notes: &r.notes, Routed: r.spec.Mode == spec.Route, Line: p.name == r.spec.WAN,
	})
	if p.redirect != nil && p.redirect.Line && p.redirect.Refused != nil {
		return fmt.Errorf("the line's packets cannot be followed through Linux: %w", p.redirect.Refused)
	}
	if p.redirect != nil {
		p.fromKernel, err = afpacket.OpenOutgoing(p.tap.Index(), &r.pool.Memory, p.redirect.Unlabel)
	}
	return err
}

// surveyAtRest makes a survey while no port is engaged.
func (r *Router) surveyAtRest() {
	if devices := r.devices(); len(devices) > 0 {
		r.adopt(r.surveyor.Survey(r.spec.Mode, devices, r.links))
	}
}

// adopt acts on a new survey.
func (r *Router) adopt(found survey.Findings) {
	was, now := r.findings.Reasons(r.spec.BypassFirewall), found.Reasons(r.spec.BypassFirewall)
	switch {
	case len(was) == 0 && len(now) > 0:
		r.log.Info().Strs("why", now).Msg("Linux forwards, and the router shapes what it sends")
	case len(was) > 0 && len(now) == 0:
		r.log.Info().Msg("the fast path forwards")
	}
	if r.spec.BypassFirewall && slices.ContainsFunc(found.Rules, func(rule string) bool { return !slices.Contains(r.findings.Rules, rule) }) {
		r.log.Warn().Strs("skipped", found.Rules).Msg("bypass_firewall is set: forwarded packets skip these")
	}
	if (len(was) == 0) != (len(now) == 0) && slices.ContainsFunc(r.ports, func(p *attachment) bool {
		return p.sockets != nil && plan.For(p.device, r.spec, r.steering, len(now) > 0).XDP != p.plan.XDP
	}) {
		r.log.Info().Msg("the ports' io was chosen for the other path, and stays so that no link is reset; the router would be faster after a restart")
	}
	r.findings = found
}

func (r *Router) fastPath() bool { return len(r.findings.Reasons(r.spec.BypassFirewall)) == 0 }

// steer makes a connected port agree with the last survey, and holds its lease.
func (r *Router) steer(p *attachment) (err error) {
	r.limitLongPackets(p)
	if p.redirect != nil {
		state := r.findings.TC[p.device.Index]
		if err = errors.Join(r.notes.SetPlans(r.spec.Subscribers != ""), p.redirect.Note(state, !r.fastPath() && egress.NeedsSources(r.spec))); err != nil {
			err = fmt.Errorf("packets' origins may not be noted, and those behind NAT be taken for one host's: %w", err)
		}
		p.unshaping = errors.Join(r.leases.hold(p.redirect), p.redirect.Place(p.device, state))
		r.cover(p)
	}
	if r.fastPath() {
		return errors.Join(err, r.divert(p))
	}
	return errors.Join(err, p.release())
}

// cover extends the download of the line's port to the interfaces that are not ports.
func (r *Router) cover(p *attachment) {
	if p.redirect == nil || !p.redirect.Line || !p.redirect.Routed {
		return
	}
	names := map[string]bool{}
	for _, l := range r.links {
		names[l.Name] = true
	}
	// Another router's ports have TAPs too.
	isPort := func(index int) bool {
		return names[tap.Name(index)] || slices.ContainsFunc(r.devices(), func(d netdev.Device) bool { return d.Index == index })
	}
	r.uncovered = p.redirect.Cover(egress.Unnamed(r.links, r.addresses, isPort))
}

// limitLongPackets follows the port's offloads and its rate.
func (r *Router) limitLongPackets(p *attachment) {
	if p.packet != nil {
		p.packet.SetLongPackets(p.plan.LongPackets(p.device, r.links, r.spec.Ports[p.index].Rate))
	}
}

// divert takes a port's arriving packets from Linux.
func (r *Router) divert(p *attachment) (err error) {
	if p.diverted {
		return nil
	}
	switch {
	case p.xdp != nil:
	case r.steering == port.Routed:
		p.forwardDrop, err = firewall.DropRouted(p.device.Index, r.marker)
	case r.steering == port.BridgeMember:
		p.forwardDrop, err = firewall.DropBridged(p.device.Index)
	}
	if err != nil {
		return err
	}
	p.diverted = true
	return p.sockets.Divert()
}

// release leaves a port's arriving packets to Linux.
func (p *attachment) release() (err error) {
	if p.diverted {
		err = p.sockets.Release()
	}
	if p.forwardDrop != nil { // second, or a packet that both of us forwarded would arrive twice
		err = errors.Join(err, p.forwardDrop.Close())
	}
	p.diverted, p.forwardDrop = false, nil
	return err
}

// tellLocal says which packets are the machine's own: in a router those for any
// of its addresses, and in a bridge those for the port, or for the Linux bridge
// that the ports are in and the devices on top of that.
func (r *Router) tellLocal(p *attachment) error {
	local := port.Local{MTU: p.device.MTU}
	bridge, _ := r.links.SharedBridge(r.devices())
	switch r.steering {
	case port.Routed:
		local.Addresses = r.addresses.Of(netdev.AnyInterface)
	case port.Bridged:
		local.MACs = append(local.MACs, p.device.MAC)
		local.Addresses = r.addresses.Of(p.device.Index)
	default:
		for _, index := range slices.Sorted(maps.Keys(r.links)) {
			if l := r.links[index]; len(l.MAC) == 6 && slices.Contains([]int{l.Index, l.Master, l.Parent}, bridge.Index) {
				local.MACs = append(local.MACs, l.MAC)
			}
		}
	}
	return errors.Join(p.sockets.SetLocal(local), r.notes.SetOwn(r.addresses.Of(netdev.AnyInterface)))
}

// warnings lists the conditions under which packets are lost or go unshaped.
func (r *Router) warnings() (all []string) {
	all = slices.Concat(r.subscribers.warnings, r.uncovered, egress.ThirdMembers(r.spec, r.devices(), r.links))
	if blind := egress.Blindness(r.spec, r.findings.TC, host.MayLoadXDP()); blind != "" && !r.fastPath() {
		all = append(all, blind)
	}
	for _, p := range r.ports {
		if p.wire != nil {
			continue
		}
		all = append(all, r.findings.Warnings(p.device)...)
		if p.unshaping != nil {
			all = append(all, fmt.Sprintf("what Linux sends by %s is not shaped: %v", p.name, p.unshaping))
		}
		if p.redirect != nil && p.redirect.Refused != nil {
			all = append(all, fmt.Sprintf("%s runs as it would without CAP_BPF: %v", p.name, p.redirect.Refused))
		}
		if p.steerFailure != nil {
			all = append(all, fmt.Sprintf("%s could not change its path: %v", p.name, p.steerFailure))
		}
		if p.followFailure != nil {
			all = append(all, fmt.Sprintf("%s could not follow its interface: %v", p.name, p.followFailure))
		}
	}
	return all
}

// logWarnings logs each warning when it appears.
func (r *Router) logWarnings() {
	now := r.warnings()
	for _, warning := range now {
		if !slices.Contains(r.warned, warning) {
			r.log.Warn().Msg(warning)
		}
	}
	r.warned = now
}
