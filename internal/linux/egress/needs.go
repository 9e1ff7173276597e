package egress

import (
	"fmt"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/tc"
	"github.com/weir-router/weir/spec"
)

// NeedsSources reports whether a router must tell the hosts behind Linux's NAT apart.
func NeedsSources(s spec.Router) bool {
	bySource := func(p spec.Port) bool {
		return p.Isolation() == aqm.IsolateHosts || p.Isolation() == aqm.IsolateSources
	}
	return s.Mode == spec.Route && (s.Subscribers != "" || slices.ContainsFunc(s.Ports, bySource))
}

// Blindness says what a router cannot learn of the packets that Linux forwards, given
// its ports' states and whether it may load BPF. It returns "" if it learns all it needs.
func Blindness(s spec.Router, states map[int]tc.State, bpf bool) string {
	const effect = "hosts behind this machine's NAT are told apart only in IPv4 that is routed straight out of a port, and not by a VLAN or PPPoE"
	programs := false
	for _, state := range states {
		programs = programs || state.IngressPrograms || state.EgressPrograms
	}
	switch {
	case !bpf && NeedsSources(s):
		return "without CAP_BPF, " + effect
	case programs && s.WAN != "":
		return "packets that a port's tc filters pass may lose the note of where they came from; a download by a VLAN or PPPoE is then not shaped, and " + effect
	case programs && NeedsSources(s):
		return "packets that a port's tc filters pass may lose the note of where they came from; " + effect
	}
	return ""
}

// ThirdMembers warns of each member of the ports' Linux bridge that the line's download misses.
func ThirdMembers(s spec.Router, ports []netdev.Device, links netdev.Links) (warnings []string) {
	bridge, onBridge := links.SharedBridge(ports)
	if s.WAN == "" || !onBridge {
		return nil
	}
	for _, l := range links {
		if l.Master == bridge.Index && !slices.ContainsFunc(ports, func(d netdev.Device) bool { return d.Index == l.Index }) {
			warnings = append(warnings, fmt.Sprintf("downloads to %s are not shaped, since it is a third member of %s; connect its hosts behind the inside port", l.Name, bridge.Name))
		}
	}
	slices.Sort(warnings)
	return warnings
}
