package doctor

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/internal/port/tap"
	"github.com/weir-router/weir/spec"
)

// singleBuffer is the MTU that every XDP driver can take, in round figures.
const singleBuffer = 3000

func (e *examination) device(d netdev.Device) {
	switch {
	case !d.Up:
		e.add(Warn, "link", "ip link set dev "+d.Name+" up", "down")
	case !d.Carrier:
		e.add(Warn, "link", "check the cable or the peer", "no carrier")
	default:
		e.add(OK, "link", "", "up")
	}
	if err := e.links.CheckMaster(d, e.steering == port.BridgeMember); err != nil {
		e.add(Stop, "interface", "", "%s", strings.TrimPrefix(err.Error(), d.Name+": "))
	}
	p := plan.For(d, e.Router, e.steering, len(e.found.Reasons(e.BypassFirewall)) > 0)
	e.driver(d, p)
	if e.Mode == spec.Route {
		e.forwarding(d)
	}
	switch offloads, err := d.HarmfulOffloads(e.Mode == spec.Bridge, p.XDP); {
	case err != nil:
		e.add(Warn, "offloads", "", "%v", err)
	case len(offloads) > 0:
		e.add(OK, "offloads", "", "the router turns off %s while it runs", strings.Join(offloads, ", "))
	default:
		e.add(OK, "offloads", "", "none needs changing")
	}
	if o := p.Options; p.XDP && o.CopyingQueues > 0 {
		e.add(OK, "channels", "", "receive queues: %d. The router narrows RSS to %d while it runs; packets on the others cost an extra copy", d.Queues, o.Queues)
	} else {
		e.add(OK, "channels", "", "receive queues: %d", d.Queues)
	}
	e.placement(d)
}

func (e *examination) driver(d netdev.Device, p plan.Plan) {
	modes, known := d.XDPModes()
	taken := slices.ContainsFunc(slices.Collect(maps.Values(e.links)), func(l netdev.Link) bool { return l.Name == tap.Name(d.Index) })
	switch {
	case taken:
		e.add(Stop, "xdp", "stop it, or change it with `router set`", "another router is using this interface")
	case d.HasXDP && e.IO != spec.Packet:
		e.add(Stop, "xdp", "ip link set dev "+d.Name+" xdp off", "another XDP program is attached")
	case !p.XDP && !p.Fallback:
		e.add(OK, "xdp", "", "driver %s; the router takes AF_PACKET: %s", d.Driver, p.Why)
	case d.Stacked() && p.XDP:
		e.add(Warn, "xdp", `set io = "auto"`, "%s; generic XDP is slower", p.Why)
	case d.Stacked():
		e.add(Warn, "xdp", "name a NIC as the port, where you can", "the router takes AF_PACKET, which is slower: %s", p.Why)
	case !known && p.Why != "":
		e.add(OK, "xdp", "", "driver %s; zero-copy will not be tried: %s", d.Driver, p.Why)
	case !known:
		e.add(OK, "xdp", "", "driver %s; its XDP modes are not told before Linux 6.3, or while LRO is on, so see the log of `router run`", d.Driver)
	case modes.ZeroCopy && p.Why != "":
		e.add(OK, "xdp", "", "driver %s has native XDP; zero-copy will not be tried: %s", d.Driver, p.Why)
	case modes.ZeroCopy:
		e.add(OK, "xdp", "", "driver %s has native XDP; whether this device also grants zero-copy shows only in the log of `router run`", d.Driver)
	case modes.Native:
		e.add(OK, "xdp", "", "driver %s has native XDP, in copy mode", d.Driver)
	default:
		e.add(Warn, "xdp", "use a NIC whose driver has it", "driver %s has no native XDP; generic XDP is slower", d.Driver)
	}
	switch {
	case d.MTU > plan.MaxMTU:
		e.add(Stop, "mtu", fmt.Sprintf("ip link set dev %s mtu 9000", d.Name), "%d is above the limit of %d", d.MTU, plan.MaxMTU)
	case d.MTU > singleBuffer && !modes.MultiBuffer && p.XDP:
		e.add(e.withoutXDP(), "mtu", fmt.Sprintf("ip link set dev %s mtu 1500", d.Name), "%d may be above this driver's limit for native XDP", d.MTU)
	default:
		e.add(OK, "mtu", "", "%d", d.MTU)
	}
}

func (e *examination) forwarding(d netdev.Device) {
	addresses, _ := netdev.ListAddresses() // without them, IPv6 alone is taken to be enough
	switch ipv4, ipv6 := netdev.Forwarding(d.Name); {
	case !netdev.CanRoute(d.Name, addresses.Of(d.Index)):
		e.add(Stop, "forwarding", netdev.ForwardingCommand(d.Name), "off in the kernel, and route mode needs it")
	case !ipv4:
		e.add(OK, "forwarding", "", "on for IPv6 only")
	case !ipv6:
		e.add(OK, "forwarding", "", "on for IPv4 only")
	default:
		e.add(OK, "forwarding", "", "on for IPv4 and IPv6")
	}
}
