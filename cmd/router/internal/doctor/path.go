package doctor

import (
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/spec"
)

// path says what would forward, and what would go round the shaper.
func (e *examination) path(devices []netdev.Device) {
	switch {
	case unix.Access("/dev/net/tun", unix.R_OK|unix.W_OK) == nil:
	case e.Mode == spec.Route:
		e.add(Stop, "tun", "modprobe tun", "route mode needs /dev/net/tun")
	case e.WAN != "":
		e.add(Stop, "tun", "modprobe tun", "a line needs /dev/net/tun")
	default:
		e.add(Warn, "tun", "modprobe tun", "without /dev/net/tun, what Linux sends by a port is not shaped")
	}
	found := e.found
	switch reasons := found.Reasons(e.BypassFirewall); {
	case len(reasons) > 0:
		e.add(Warn, "firewall", "", "the path is linux: it forwards, which is slower, and the router shapes the result, because of %s", strings.Join(reasons, ", "))
	case len(found.Rules) > 0:
		e.add(Warn, "firewall", "", "the path is fast: forwarded packets will skip %s", strings.Join(found.Rules, ", "))
	default:
		e.add(OK, "firewall", "", "the path is fast: no rule applies to forwarded packets")
	}
	if e.WAN != "" && !host.MayLoadXDP() {
		e.add(Stop, "line", host.GrantCommand(), "following the line's packets through Linux needs CAP_BPF")
	} else if blind := egress.Blindness(e.Router, found.TC, host.MayLoadXDP()); blind != "" && len(found.Reasons(e.BypassFirewall)) > 0 {
		e.add(Warn, "nat", "", "%s", blind)
	}
	for _, warning := range egress.ThirdMembers(e.Router, devices, e.links) {
		e.add(Warn, "line", "", "%s", warning)
	}
	if e.steering == port.Bridged && len(devices) == 2 {
		e.add(OK, "bridge", "", "the ports are bare, so nothing crosses while the router is stopped; in a Linux bridge it would")
	}
	for _, d := range devices {
		e.port = d.Name
		for _, warning := range found.Warnings(d) {
			text, fix, _ := strings.Cut(warning, "; remove it with: ")
			e.add(Warn, "qdisc", fix, "%s", text)
		}
		if len(egress.Candidates(found.TC[d.Index], host.MayLoadXDP())) == 0 {
			e.add(Warn, "egress", host.GrantCommand(), "what Linux sends by the port is not shaped: it has tc egress programs, and coming after those needs CAP_BPF")
		}
	}
}
