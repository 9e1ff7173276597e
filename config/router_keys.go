package config

import (
	"cmp"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"

	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/text/units"
	"github.com/weir-router/weir/spec"
)

var routerKeys = []key[Config]{
	field("mode", "route, or bridge for a transparent wire (default route)", word, func(c *Config) *spec.Mode { return &c.Router.Mode }),
	field("wan", "the port that the line is on; port flags then apply to the line's two directions", trimmed, func(c *Config) *string { return &c.Router.WAN }),
	lineKey("download", "shape all that comes in by the line to this rate, such as 95mbit", func(r *spec.Router) *spec.Port { return &r.Download }),
	lineKey("upload", "shape all that leaves by the line to this rate, such as 19mbit", func(r *spec.Router) *spec.Port { return &r.Ports[r.WANPort()] }),
	field("io", "auto, xdp, xdp-copy or packet (default auto)", word, func(c *Config) *spec.IO { return &c.Router.IO }),
	{name: "cpus", help: "a worker on each, such as 2,3 (default: one, on the last CPU)", set: setCPUs, show: func(c *Config) (string, bool) { return literal(c.Router.CPUs), len(c.Router.CPUs) == 0 }},
	field("poll", "auto, busy or sleep (default auto)", word, func(c *Config) *spec.Poll { return &c.Router.Poll }),
	field("priority", "auto, none, or the workers' real-time priority from 1 to 99 (default auto)", parsePriority, func(c *Config) *spec.Priority { return &c.Router.Priority }),
	field("bypass_firewall", "keep the fast path although it skips firewall rules", units.Bool, func(c *Config) *bool { return &c.Router.BypassFirewall }),
	field("kernel_pps", "packets punted for each kind of ICMP error and for unresolved neighbours, per port and second (default 2000)", count, func(c *Config) *int { return &c.Router.KernelPPS }),
	field("rx_ring", "packets in each AF_XDP receive ring (default: 2048 to 8192, by the link's speed)", count, func(c *Config) *int { return &c.Router.RxRing }),
	field("spare_frames", "frames kept for limits and delays that grow later (default 75000)", count, func(c *Config) *int { return &c.Router.SpareFrames }),
	field("subscribers", "shape each circuit in this ShapedDevices.csv to its plan", trimmed, func(c *Config) *string { return &c.Router.Subscribers }),
	field("topology", "the network.json with the nodes that the circuits share", trimmed, func(c *Config) *string { return &c.Router.Topology }),
	field("subscriber_port", "the port that faces the subscribers", trimmed, func(c *Config) *string { return &c.Router.SubscriberPort }),
	field("share", "how a full node is split above the minimums: plan or equal (default plan)", word, func(c *Config) *spec.Share { return &c.Router.Share }),
	field("state", "a folder for the last good subscriber files (default: the service's state folder)", trimmed, func(c *Config) *string { return &c.Router.State }),
	field("unlisted", "a plan for each address that is in no circuit, such as 10mbit/2mbit", parsePlan, func(c *Config) *spec.Plan { return &c.Router.Unlisted }),
	field("observe", "classify and measure subscribers, and hold them to nothing", units.Bool, func(c *Config) *bool { return &c.Router.Observe }),
	field("control", "the control socket (default /run/weir/control.sock)", trimmed, func(c *Config) *string { return &c.Control }),
	field("http", "serve metrics and the live page here, such as 127.0.0.1:9464", parseListen, func(c *Config) *string { return &c.HTTP }),
	field("circuit_metrics", "add series for each circuit to the metrics", units.Bool, func(c *Config) *bool { return &c.CircuitMetrics }),
}

func parseListen(text string) (string, error) {
	text = strings.TrimSpace(text)
	if _, port, err := net.SplitHostPort(text); err == nil {
		if _, err := strconv.ParseUint(port, 10, 16); err == nil {
			return text, nil
		}
	}
	return "", fmt.Errorf(`%.40q is not an address and port; write it like "127.0.0.1:9464"`, text)
}

func setCPUs(c *Config, text string) error {
	for _, item := range tomlfile.List(text) {
		if strings.EqualFold(item, "any") || item == "-1" {
			c.Router.CPUs = append(c.Router.CPUs, spec.AnyCPU)
			continue
		}
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, err1 := units.Count(from)
		last, err2 := units.Count(to)
		if err1 != nil || err2 != nil || last < first || last-first+len(c.Router.CPUs) > 1024 {
			return fmt.Errorf(`%.40q is not a CPU; write the list like [2, 3] or "2-5", with "any" for a worker that is not pinned`, item)
		}
		for cpu := first; cpu <= last; cpu++ {
			c.Router.CPUs = append(c.Router.CPUs, cpu)
		}
	}
	return nil
}

func parsePriority(text string) (spec.Priority, error) {
	for _, named := range []spec.Priority{spec.AutoPriority, spec.NoPriority} {
		if strings.EqualFold(strings.TrimSpace(text), named.String()) {
			return named, nil
		}
	}
	n, err := count(text)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a priority; use auto, none, or a number from 1 to 99", text)
	}
	return spec.Priority(n), nil
}

// twoRates finds the slash between two rates, either of which may end in "/s".
var twoRates = regexp.MustCompile(`^(.+)/\s*([\d.].*)$`)

func parsePlan(text string) (spec.Plan, error) {
	const example = `write the download and the upload, like "10mbit/2mbit"`
	parts := twoRates.FindStringSubmatch(strings.TrimSpace(text))
	if parts == nil {
		return spec.Plan{}, fmt.Errorf("%.40q is not a plan; %s", text, example)
	}
	down, _, err1 := units.Rate(parts[1])
	up, _, err2 := units.Rate(parts[2])
	if err1 == nil && err2 == nil && min(down, up) <= 0 {
		return spec.Plan{}, fmt.Errorf("%.40q has a rate that is not above 0; %s", text, example)
	}
	return spec.Plan{Down: down, Up: up}, cmp.Or(err1, err2)
}
