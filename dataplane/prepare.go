package dataplane

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

// This file holds the checks that come before anything is attached.

const (
	// frameOverhead is an Ethernet header and two VLAN tags.
	frameOverhead = packet.EthernetSize + 8
	maxMTU        = 16000
)

func (r *Router) findPorts(wires map[string]*Wire) (err error) {
	for i, s := range r.spec.Ports {
		p := &attachment{index: i, name: s.Name, wire: wires[s.Name]}
		if p.wire != nil && r.spec.Mode != spec.Bridge {
			return &spec.Error{Port: i, Key: "mode", Reason: "a wire has no routes; use bridge mode"}
		}
		if p.wire == nil {
			if r.events == nil { // before the first look, so that no change is missed
				if r.events, err = rtnl.Open(unix.RTNLGRP_LINK, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR); err != nil {
					return err
				}
			}
			if p.device, err = netdev.Probe(s.Name); err != nil {
				return &spec.Error{Port: i, Key: "name", Reason: err.Error()}
			}
			if p.device.MTU > maxMTU {
				return fmt.Errorf("%s: MTU %d is above the limit of %d; lower it with: ip link set dev %[1]s mtu 9000", p.name, p.device.MTU, maxMTU)
			}
		}
		r.ports = append(r.ports, p)
	}
	return nil
}

func (r *Router) devices() (devices []netdev.Device) {
	for _, p := range r.ports {
		if p.wire == nil {
			devices = append(devices, p.device)
		}
	}
	return devices
}

func (r *Router) checkHost() (err error) {
	allowed := host.AllowedCPUs()
	for _, cpu := range r.spec.CPUs {
		if cpu != spec.AnyCPU && !slices.Contains(allowed, cpu) {
			return &spec.Error{Port: -1, Key: "cpus", Reason: fmt.Sprintf("this process may not run on CPU %d; choose from %v", cpu, allowed)}
		}
	}
	if len(r.devices()) > 0 && (!host.Capable(unix.CAP_NET_RAW) || !host.Capable(unix.CAP_NET_ADMIN)) {
		return errors.New("too little privilege: ports need CAP_NET_ADMIN and CAP_NET_RAW; run with sudo, or grant them with: " + host.GrantCommand())
	}
	if r.spec.Mode != spec.Route {
		return nil
	}
	for _, d := range r.devices() {
		if err := r.checkForwarding(d); err != nil {
			return err
		}
	}
	if r.bypassed, err = firewall.Bypassed(r.devices()); err != nil && !r.spec.BypassFirewall {
		return fmt.Errorf("%w; run as root, or set bypass_firewall = true to go without the check", err)
	}
	if len(r.bypassed) == 0 {
		return nil
	}
	if !r.spec.BypassFirewall {
		return fmt.Errorf("forwarded packets would skip %s; remove those, or set bypass_firewall = true (--bypass-firewall) to forward without them",
			strings.Join(r.bypassed, ", "))
	}
	r.log.Warn().Strs("skipped", r.bypassed).Msg("bypass_firewall is set: forwarded packets skip these")
	return nil
}

// checkForwarding refuses a port on which the kernel would not forward, since
// the kernel handles the rare cases and takes over when the router stops.
func (r *Router) checkForwarding(d netdev.Device) error {
	addresses, err := netdev.Addresses(d.Index)
	if err != nil {
		return err
	}
	if !netdev.CanRoute(d.Name, addresses) {
		return fmt.Errorf("%s: kernel forwarding is off, and route mode needs it; turn it on with: %s", d.Name, netdev.ForwardingCommand(d.Name))
	}
	if _, ipv6 := netdev.Forwarding(d.Name); !ipv6 && slices.ContainsFunc(addresses, func(a netip.Addr) bool { return a.Is6() && a.IsGlobalUnicast() }) {
		r.log.Warn().Str("port", d.Name).Msg("IPv6 will not be forwarded; turn it on with: sysctl -w net.ipv6.conf.all.forwarding=1")
	}
	return nil
}

// makePool sizes the pool for every stage being full at once.
func (r *Router) makePool() (err error) {
	frames, longest := engine.Frames(r.spec)+frame.CacheSize, 0
	for _, p := range r.ports {
		if p.wire == nil && r.spec.IO != spec.Packet {
			p.reserved = r.xdpOptions(p.device).Frames()
		}
		frames += max(p.reserved, afpacket.Frames)
		longest = max(longest, p.device.MTU+frameOverhead)
	}
	slotSize := afxdp.SlotSize(longest)
	r.budget = r.spec.SpareFrames * afxdp.SlotSize(0) / slotSize
	frames += r.budget
	for _, p := range r.spec.Ports {
		r.budget += p.Frames()
	}
	if need, have := int64(frames)*int64(slotSize), host.AvailableMemory(); need > have/10*9 {
		return &spec.Error{Port: -1, Key: "limit", Reason: fmt.Sprintf(
			"the queues and delay lines need %d MB for %d frames, and %d MB is available; lower limit, delay or delay_limit", need>>20, frames, have>>20)}
	}
	if r.pool, err = frame.NewPool(frames, slotSize); err != nil {
		return err
	}
	r.cache = r.pool.NewCache()
	r.umem = afxdp.NewUMEM(r.pool, r.cache)
	return nil
}
