// Package survey decides whether the fast path may forward between a router's ports,
// or Linux must. The running router and `router doctor` both ask it.
//
// The fast path is taken only where every setting that bears on forwarding is known
// to be harmless. So the lists here name what is harmless, and anything else that
// is turned on, such as an option of a newer kernel, makes Linux forward.
package survey

import (
	"errors"
	"fmt"
	"slices"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/tc"
	"github.com/weir-router/weir/spec"
)

// Findings is what Linux has that bears on forwarding.
type Findings struct {
	// Rules is what the fast path would skip. bypass_firewall allows that.
	Rules []string
	// Topology is what the fast path would get wrong in any case.
	Topology []string
	// TC is each port's traffic control, by interface index.
	TC map[int]tc.State
}

// Reasons says why Linux must forward. If there are none, the fast path may.
func (f Findings) Reasons(bypassFirewall bool) []string {
	if bypassFirewall {
		return f.Topology
	}
	return append(f.Topology[:len(f.Topology):len(f.Topology)], f.Rules...)
}

// Warnings lists what a port's packets do not meet on either path.
func (f Findings) Warnings(d netdev.Device) (all []string) {
	s := f.TC[d.Index]
	if s.RootQdisc == "" {
		return nil
	}
	all = append(all, fmt.Sprintf("the %s qdisc on %s is skipped while the router runs, whose queue takes its place; remove it with: tc qdisc del dev %[2]s root", s.RootQdisc, d.Name))
	if s.EgressPrograms {
		all = append(all, fmt.Sprintf("packets that a tc egress program on %s passes for good are not shaped while it has a root qdisc; remove it with: tc qdisc del dev %[1]s root", d.Name))
	}
	return all
}

// Surveyor makes surveys. The zero value is ready to use.
type Surveyor struct {
	rules firewall.Surveyor
	fdb   fdb
}

// Close frees the surveyor's sockets. It can be used again.
func (s *Surveyor) Close() error { return errors.Join(s.rules.Close(), s.fdb.close()) }

// Survey looks at the ports' devices. What cannot be read counts as a rule, so
// that Linux forwards.
func (s *Surveyor) Survey(mode spec.Mode, devices []netdev.Device, links netdev.Links) Findings {
	f, err := s.try(mode, devices, links)
	if err != nil { // perhaps the rules changed as they were read
		f, err = s.try(mode, devices, links)
	}
	if err != nil {
		f.Rules = append(f.Rules, fmt.Sprintf("rules that cannot be read (%v)", err))
	}
	return f
}

func (s *Surveyor) try(mode spec.Mode, devices []netdev.Device, links netdev.Links) (f Findings, err error) {
	var indices []int
	var names []string
	for _, d := range devices {
		indices, names = append(indices, d.Index), append(names, d.Name)
	}
	bridge, onBridge := links.SharedBridge(devices)
	f.TC, err = tc.InspectAll(indices)
	if mode == spec.Bridge && !onBridge { // between bare ports there is only the fast path
		return f, nil
	} else if err != nil {
		return f, err
	}
	for _, d := range devices {
		if f.TC[d.Index].IngressPrograms || f.TC[d.Index].EgressPrograms {
			f.Rules = append(f.Rules, "the tc filters or tcx programs on "+d.Name)
		}
		if mode == spec.Route && d.Master != 0 {
			f.Topology = append(f.Topology, fmt.Sprintf("%s belongs to %s", d.Name, links[d.Master].Name))
		}
		above, err := devicesOn(d, mode == spec.Route, links)
		if err != nil {
			return f, err
		}
		f.Topology = append(f.Topology, above...)
	}
	if mode == spec.Bridge {
		err = s.surveyBridge(&f, bridge, devices, links)
		return f, err
	}
	rules, err := s.rules.Routed()
	f.Rules = slices.Concat(rules, f.Rules, routingSysctls(names))
	return f, err
}
