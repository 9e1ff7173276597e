package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/tomlfile"
	"github.com/weir-router/weir/internal/units"
	"github.com/weir-router/weir/spec"
)

// key ties a name to a field of T.
type key[T any] struct {
	name, help string
	isSwitch   bool
	set        func(to *T, text string) error
	// show gives the value in a form that is both TOML and JSON, and whether it is zero.
	show func(*T) (string, bool)
}

func literal[V any](value V) string {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // the values are plain and finite
	return strings.TrimSpace(text.String())
}

// field makes a key from a parser and the field that it fills.
func field[T any, V comparable](name, help string, parse func(string) (V, error), at func(*T) *V) key[T] {
	var zero V
	_, isSwitch := any(zero).(bool)
	return key[T]{
		name: name, help: help, isSwitch: isSwitch,
		set: func(to *T, text string) (err error) {
			*at(to), err = parse(text)
			return err
		},
		show: func(from *T) (string, bool) {
			if s, ok := any(*at(from)).(fmt.Stringer); ok {
				return literal(s.String()), *at(from) == zero
			}
			return literal(*at(from)), *at(from) == zero
		},
	}
}

// positive refuses the zero that a description would take for "not given".
func positive[V ~int | ~int64 | ~float64](parse func(string) (V, error)) func(string) (V, error) {
	return func(text string) (V, error) {
		v, err := parse(text)
		if err == nil && v <= 0 {
			err = fmt.Errorf("%.40q is not above 0; give a larger value, or leave the key out for the default", text)
		}
		return v, err
	}
}

func word[V ~string](text string) (V, error) { return V(strings.ToLower(strings.TrimSpace(text))), nil }
func trimmed(text string) (string, error)    { return strings.TrimSpace(text), nil }

func parseRate(text string) (aqm.Rate, error) {
	if strings.EqualFold(text, "none") {
		return 0, nil
	}
	rate, _, err := units.Rate(text)
	if err == nil && rate <= 0 {
		err = fmt.Errorf(`%.40q would send nothing; for no shaping write "none"`, text)
	}
	return rate, err
}

func parseAlgorithm(text string) (aqm.Algorithm, error) {
	info, err := aqm.Lookup(text)
	if bad := (*aqm.ParamError)(nil); errors.As(err, &bad) {
		err = errors.New(bad.Reason)
	}
	return info.Name, err
}

func parseSeed(text string) (uint64, error) {
	if seed, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimSpace(text), ".0"), 10, 63); err == nil {
		return seed, nil
	}
	return 0, fmt.Errorf("%.40q is not a seed; use a whole number from 0 to 2^63-1", text)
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

var pointPattern = regexp.MustCompile(`\[([^\[\],]+),([^\[\],]+),?\s*\]|([^\[\],:\s]+):([^\[\],:\s]+)`)

// setPoints reads [[0, 0], [1, 0.1]] or 0:0,1:0.1.
func setPoints(p *spec.Port, text string) error {
	bad := fmt.Errorf("%.60q is not a list of points; write it like [[0, 0], [0.5, 0.1], [1, 1]] or 0:0,0.5:0.1,1:1", text)
	if strings.Trim(pointPattern.ReplaceAllString(text, ""), "[], \t\n") != "" {
		return bad
	}
	for _, m := range pointPattern.FindAllStringSubmatch(text, -1) {
		at, err1 := units.Number(m[1] + m[3])
		probability, err2 := units.Number(m[2] + m[4])
		if err1 != nil || err2 != nil {
			return bad
		}
		p.Points = append(p.Points, aqm.Point{At: at, P: probability})
	}
	return nil
}

func showPoints(p *spec.Port) (string, bool) {
	pairs := [][2]float64{}
	for _, point := range p.Points {
		pairs = append(pairs, [2]float64{point.At, point.P})
	}
	return literal(pairs), len(pairs) == 0
}

var (
	count    = positive(units.Count)
	size     = positive(units.Bytes)
	number   = positive(units.Number)
	duration = positive(units.Duration)
)

var routerKeys = []key[Config]{
	field("mode", "route, or bridge for a transparent wire (default route)", word, func(c *Config) *spec.Mode { return &c.Router.Mode }),
	field("io", "auto, xdp or packet (default auto)", word, func(c *Config) *spec.IO { return &c.Router.IO }),
	{name: "cpus", help: "a worker on each, such as 2,3 (default: one, on the last CPU)", set: setCPUs, show: func(c *Config) (string, bool) { return literal(c.Router.CPUs), len(c.Router.CPUs) == 0 }},
	field("poll", "auto, busy or sleep (default auto)", word, func(c *Config) *spec.Poll { return &c.Router.Poll }),
	field("bypass_firewall", "route although firewall rules would be skipped", units.Bool, func(c *Config) *bool { return &c.Router.BypassFirewall }),
	field("kernel_pps", "exceptions of each kind handed to the kernel, per port and second (default 2000)", count, func(c *Config) *int { return &c.Router.KernelPPS }),
	field("rx_ring", "packets in each AF_XDP receive ring (default 2048; 1024 above 8 queues)", count, func(c *Config) *int { return &c.Router.RxRing }),
	field("spare_frames", "frames kept for limits and delays that grow later (default 40000)", count, func(c *Config) *int { return &c.Router.SpareFrames }),
	field("control", "the control socket (default /run/weir/control.sock)", trimmed, func(c *Config) *string { return &c.Control }),
	field("http", "serve metrics and the live page here, such as 127.0.0.1:9464", parseListen, func(c *Config) *string { return &c.HTTP }),
}

type port = spec.Port

var portKeys = []key[port]{
	field("name", "", trimmed, func(p *port) *string { return &p.Name }),
	field("rate", "shape to this rate, such as 100mbit", parseRate, func(p *port) *aqm.Rate { return &p.Rate }),
	field("burst", "bytes that an idle link may send at once (default: 100 µs of the rate)", size, func(p *port) *int { return &p.Burst }),
	field("catch_up", "sending time made good after a stall (default 10ms)", duration, func(p *port) *time.Duration { return &p.CatchUp }),
	field("overhead", "bytes charged for each frame besides its length", units.Bytes, func(p *port) *int { return &p.Overhead }),
	field("delay", "delay each packet by this, such as 20ms", units.Duration, func(p *port) *time.Duration { return &p.Delay }),
	field("delay_limit", "packets that the delay line holds", count, func(p *port) *int { return &p.DelayLimit }),
	field("device_queue", "packets in a hidden queue behind the algorithm", units.Count, func(p *port) *int { return &p.DeviceQueue }),
	field("limit", "packets that the queue holds", count, func(p *port) *int { return &p.Limit }),
	field("aqm", "the algorithm; 'router curve' lists them (default "+string(aqm.Default)+" if there is a rate)", parseAlgorithm, func(p *port) *aqm.Algorithm { return &p.Algorithm }),
	field("ecn", "mark ECN packets in place of early drops", units.Bool, func(p *port) *bool { return &p.ECN }),
	field("mean_packet", "bytes in a typical packet (default 1500)", size, func(p *port) *int { return &p.MeanPacket }),
	field("seed", "seed for the algorithm's random numbers", parseSeed, func(p *port) *uint64 { return &p.Seed }),

	field("min_th", "average queue at which early drops start", number, func(p *port) *float64 { return &p.MinTh }),
	field("max_th", "average queue at which forced drops start", number, func(p *port) *float64 { return &p.MaxTh }),
	field("max_p", "the curve's scale (default 0.1)", number, func(p *port) *float64 { return &p.MaxP }),
	field("weight", "weight of each arrival in the average", number, func(p *port) *float64 { return &p.Weight }),
	field("spacing", "uniform or wait (default uniform)", word, func(p *port) *aqm.Spacing { return &p.Spacing }),
	field("c", "base of the load exponent in esared, sared and fxred (default 2)", number, func(p *port) *float64 { return &p.C }),
	field("i", "exponent of smred (default 2)", number, func(p *port) *float64 { return &p.I }),
	field("gamma", "slope selector of dsred (default 0.96)", number, func(p *port) *float64 { return &p.Gamma }),
	field("alpha", "first shape of betared, or gain of pie", number, func(p *port) *float64 { return &p.Alpha }),
	field("beta", "second shape of betared, or gain of pie", number, func(p *port) *float64 { return &p.Beta }),
	field("load_window", "time over which load is measured (default 100ms)", duration, func(p *port) *time.Duration { return &p.LoadWindow }),
	field("curve", "expression for a custom curve, such as 'max_p * x^2'", trimmed, func(p *port) *string { return &p.Curve }),
	{name: "points", help: "corners of a custom curve, such as 0:0,0.5:0.1,1:1", set: setPoints, show: showPoints},
	field("target", "delay that codel, fq-codel or pie aims for", duration, func(p *port) *time.Duration { return &p.Target }),
	field("interval", "interval of codel and fq-codel (default 100ms)", duration, func(p *port) *time.Duration { return &p.Interval }),
	field("tupdate", "update period of pie (default 15ms)", duration, func(p *port) *time.Duration { return &p.TUpdate }),
	field("max_burst", "burst allowance of pie (default 150ms)", duration, func(p *port) *time.Duration { return &p.MaxBurst }),
	field("flows", "queues of fq-codel (default 1024)", count, func(p *port) *int { return &p.Flows }),
	field("quantum", "bytes per turn in fq-codel (default 1514)", size, func(p *port) *int { return &p.Quantum }),
}
