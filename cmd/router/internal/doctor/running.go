package doctor

import (
	"slices"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port/tap"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// InUse reports whether a router in this network namespace has one of the ports.
func InUse(ports []spec.Port) bool {
	links, _ := netdev.ListLinks() // if that fails, the examination says so
	names := map[string]bool{}
	for _, l := range links {
		names[l.Name] = true
	}
	for _, l := range links {
		if names[tap.Name(l.Index)] && slices.ContainsFunc(ports, func(p spec.Port) bool { return p.Name == l.Name }) {
			return true
		}
	}
	return false
}

// ExamineRunning is Examine for ports that a router has, and adds what that router says of itself.
func ExamineRunning(s spec.Router, running status.Router) Findings {
	e := &examination{Router: s}
	e.add(OK, "router", "", "it is running, in %s mode, and has been for %.0f s", running.Mode, running.UptimeSeconds)
	for _, f := range Examine(s) {
		i := slices.IndexFunc(running.Ports, func(p status.Port) bool { return p.Name == f.Port })
		if i >= 0 && f.Check == "xdp" { // which would be about a second router
			f = Finding{Level: OK, Port: f.Port, Check: f.Check, Text: "the router uses " + running.Ports[i].IO}
		}
		e.findings = append(e.findings, f)
	}
	for _, warning := range running.Warnings {
		if !slices.ContainsFunc(e.findings, func(f Finding) bool { return f.Text == warning }) {
			e.add(Warn, "router", "", "%s", warning)
		}
	}
	for i := range running.Ports {
		p := &running.Ports[i]
		e.port = p.Name
		if p.Missed > 0 {
			e.add(Warn, "losses", "raise rx_ring, or give the workers CPUs of their own", "%d packets were lost before the router saw them, since it started", p.Missed)
		}
		if p.Unshaped > 0 {
			e.add(Warn, "losses", "give the workers CPUs of their own", "%d packets left unshaped while a worker was stalled, since the router started", p.Unshaped)
		}
	}
	return e.findings
}
