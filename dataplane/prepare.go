package dataplane

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/spec"
)

// This file holds the checks that come before anything is attached.

func (r *Router) findPorts(wires map[string]*Wire) (err error) {
	for i, s := range r.spec.Ports {
		p := &attachment{index: i, name: s.Name, wire: wires[s.Name]}
		r.ports = append(r.ports, p)
		if p.wire != nil && r.spec.Mode != spec.Bridge {
			return &spec.Error{Port: i, Key: "mode", Reason: "a wire has no routes; use bridge mode"}
		}
		if p.wire != nil {
			continue
		}
		if r.events == nil { // before the first look, so that no change is missed
			if r.events, err = rtnl.Open(unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR); err != nil {
				return err
			}
		}
		if p.device, err = netdev.Probe(s.Name); err != nil {
			return &spec.Error{Port: i, Key: "name", Reason: err.Error()}
		}
		p.present = true
		if err := checkMTU(p.device); err != nil {
			return fmt.Errorf("%s: %w", p.name, err)
		}
	}
	return nil
}

func checkMTU(d netdev.Device) error {
	if d.MTU > plan.MaxMTU {
		return fmt.Errorf("MTU %d is above the limit of %d; lower it with: ip link set dev %s mtu 9000", d.MTU, plan.MaxMTU, d.Name)
	}
	return nil
}

// interfaces returns the ports that are not wires.
func (r *Router) interfaces() []*attachment {
	return slices.DeleteFunc(slices.Clone(r.ports), func(p *attachment) bool { return p.wire != nil })
}

func (r *Router) devices() (devices []netdev.Device) {
	for _, p := range r.interfaces() {
		devices = append(devices, p.device)
	}
	return devices
}

func (r *Router) checkHost() error {
	for _, cpu := range r.spec.CPUs {
		if err := host.CheckCPU(cpu); err != nil {
			return &spec.Error{Port: -1, Key: "cpus", Reason: err.Error()}
		}
	}
	if len(r.interfaces()) == 0 {
		return nil
	}
	if err := r.listInterfaces(); err != nil {
		return err
	}
	r.steering = plan.Steering(r.spec.Mode, r.devices(), r.links)
	for _, p := range r.interfaces() {
		if err := r.links.CheckMaster(p.device, r.steering == port.BridgeMember); err != nil {
			return &spec.Error{Port: p.index, Key: "name", Reason: err.Error()}
		}
	}
	if !host.Capable(unix.CAP_NET_RAW) || !host.Capable(unix.CAP_NET_ADMIN) {
		return errors.New("too little privilege: ports need CAP_NET_ADMIN and CAP_NET_RAW; run with sudo, or grant them with: " + host.GrantCommand())
	}
	if r.spec.WAN != "" && !host.MayLoadXDP() {
		return errors.New("too little privilege: following the line's packets through Linux needs CAP_BPF; run with sudo, or grant it with: " + host.GrantCommand())
	}
	r.surveyAtRest()
	r.startedOnLinux = !r.fastPath()
	for _, p := range r.interfaces() {
		if err := r.checkForwarding(p.device); err != nil {
			return err
		}
		p.plan = plan.For(p.device, r.spec, r.steering, r.startedOnLinux)
	}
	host.RaiseMemoryLock()
	return nil
}

func (r *Router) listInterfaces() error {
	links, err := netdev.ListLinks()
	if err != nil {
		return err
	}
	addresses, err := netdev.ListAddresses()
	if err == nil {
		r.links, r.addresses = links, addresses
	}
	return err
}

// checkForwarding refuses to route by a port on which the kernel would not, since
// the kernel handles the rare cases and takes over when the router stops.
func (r *Router) checkForwarding(d netdev.Device) error {
	if r.spec.Mode != spec.Route {
		return nil
	}
	addresses := r.addresses.Of(d.Index)
	if !netdev.CanRoute(d.Name, addresses) {
		return fmt.Errorf("%s: kernel forwarding is off, and route mode needs it; turn it on with: %s", d.Name, netdev.ForwardingCommand(d.Name))
	}
	if _, ipv6 := netdev.Forwarding(d.Name); !ipv6 && slices.ContainsFunc(addresses, func(a netip.Addr) bool { return a.Is6() && a.IsGlobalUnicast() }) {
		r.log.Warn().Str("port", d.Name).Msg("IPv6 will not be forwarded; turn it on with: sysctl -w net.ipv6.conf.all.forwarding=1")
	}
	return nil
}
