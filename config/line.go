package config

import (
	"slices"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/spec"
)

// A line's two directions are given as two ports. The upload is the port that wan
// names, and the download a port named "download". The keys upload and download
// are their rates, and port keys that name no port go to both.

// directions are the router keys for the line's rates, and the names that `set` takes for them.
var directions = []string{spec.DownloadName, "upload"}

func nameOf(t tomlfile.Table) string { return strings.TrimSpace(t.Find("name").Text) }

func (g Given) wan() string { return strings.TrimSpace(g.router.Find("wan").Text) }

// portFor returns the name of the port that holds a direction's settings, or any other name as it is.
func (g Given) portFor(name string) string {
	if name == "upload" && g.wan() != "" {
		return g.wan()
	}
	return name
}

func (g Given) find(name string) int {
	return slices.IndexFunc(g.ports, func(t tomlfile.Table) bool { return nameOf(t) == name })
}

// onLine reports whether a port is one of the line's directions.
func (g Given) onLine(name string) bool {
	return g.wan() != "" && (name == g.wan() || name == spec.DownloadName)
}

// asRate turns a setting of download or upload into one of its port's rate.
func asRate(s Setting) (Setting, error) {
	if s.Text != "" {
		if _, err := parseRate(s.Text); err != nil {
			return s, s.Errorf("%w", err)
		}
	}
	s.Key = "rate"
	return s, nil
}

// withLineRates applies settings of download and upload, which came with others for a port.
func (g Given) withLineRates(settings []Setting, portName string, others []Setting) (Given, error) {
	rival := slices.IndexFunc(others, func(s Setting) bool { return (s.Key == "rate" || s.Key == "trace") && s.Text != "" })
	for _, s := range settings {
		if rival >= 0 && g.wan() != "" && (portName == "" || portName == g.portFor(s.Key)) {
			return g, s.Errorf("%s is for the %s too; leave out one of the two", others[rival].Key, s.Key)
		}
		rate, err := asRate(s)
		if err != nil {
			return g, err
		}
		if i := g.find(g.portFor(s.Key)); i >= 0 && g.wan() != "" {
			g.ports[i] = override(g.ports[i], []Setting{rate})
		} else { // for Resolve to refuse
			g.router = override(g.router, []Setting{s})
		}
	}
	return g, nil
}

// spreadLine moves the line's settings from above the first port to its two ports, of
// which the download comes last. A port's own setting of a key is kept.
func (g Given) spreadLine() (Given, error) {
	if g.wan() == "" || g.find(g.wan()) < 0 || slices.Contains(directions, g.wan()) { // checkLine says what is wrong
		return g, nil
	}
	download := ForPorts(spec.DownloadName).ports[0]
	g.ports = slices.Clone(g.ports)
	if i := g.find(spec.DownloadName); i >= 0 {
		download = g.ports[i]
		g.ports = slices.Delete(g.ports, i, i+1)
	}
	g.ports = append(g.ports, download)
	var common, rest []Setting
	for _, s := range g.router.Entries {
		switch {
		case index(portKeys, s.Key) > 0:
			common = append(common, s)
		case !slices.Contains(directions, s.Key):
			rest = append(rest, s)
		}
	}
	for _, direction := range directions {
		i := g.find(g.portFor(direction))
		t := override(tomlfile.Table{Name: g.ports[i].Name, Where: g.ports[i].Where, Entries: common}, g.ports[i].Entries)
		if s := g.router.Find(direction); s.Text != "" {
			if t.Find("rate").Text != "" || t.Find("trace").Text != "" {
				return g, s.Errorf("the %s also has a rate or a trace as the port %s; leave out one of the two", direction, nameOf(t))
			}
			rate, err := asRate(s)
			if err != nil {
				return g, err
			}
			t.Entries = append(t.Entries, rate)
		}
		g.ports[i] = t
	}
	g.router.Entries = rest
	return g, nil
}

// withLineDefaults returns a port's settings, and if it is a direction of the line that
// is shaped, the line's defaults beneath them.
func (g Given) withLineDefaults(t tomlfile.Table) tomlfile.Table {
	if rate, _ := parseRate(t.Find("rate").Text); !g.onLine(nameOf(t)) || rate == 0 && t.Find("trace").Text == "" { // fill reports a bad rate
		return t
	}
	defaults := []Setting{{Key: "isolate", Text: string(aqm.IsolateSources)}}
	if nameOf(t) == spec.DownloadName { // a dropped packet has used the line
		defaults = []Setting{{Key: "isolate", Text: string(aqm.IsolateDestinations)}, {Key: "ingress", Text: "true"}}
		if algorithm, _ := parseAlgorithm(t.Find("aqm").Text); algorithm == aqm.CakeQueue { // marks from the Internet mean nothing
			defaults = append(defaults, Setting{Key: "diffserv", Text: string(aqm.BestEffort)})
		}
	}
	return override(tomlfile.Table{Name: t.Name, Where: t.Where, Entries: defaults}, t.Entries)
}

// lineKey is download or upload. With a line those have gone to its ports, so that
// only showing them is left.
func lineKey(name, help string, of func(*spec.Router) *spec.Port) key[Config] {
	return key[Config]{
		name: name, help: help,
		set: func(*Config, string) error { return nil },
		show: func(c *Config) (string, bool) {
			if c.Router.WAN == "" {
				return "", true
			}
			p := of(&c.Router)
			if p.Rate == 0 {
				return literal("none"), false
			}
			return showRate(p)
		},
	}
}

// checkLine refuses a line's rate without a line, and a line with no rate.
func (g Given) checkLine() error {
	if wan := g.router.Find("wan"); g.wan() != "" && (g.find(g.wan()) < 0 || slices.Contains(directions, g.wan())) {
		var names []string
		for _, t := range g.ports {
			names = append(names, nameOf(t))
		}
		return wan.Errorf("%.40q is not a port; name the one that the line is on, one of %.200s", g.wan(), strings.Join(names, ", "))
	}
	if i := g.find("upload"); i >= 0 && g.wan() != "" {
		return g.ports[i].Find("name").Errorf("the line's upload is the port %s; put these keys there", g.wan())
	}
	for _, direction := range directions {
		if s := g.router.Find(direction); s.Text != "" && g.wan() == "" {
			return s.Errorf(`name the port that the line is on, as in wan = "wan0" or --wan wan0`)
		}
		i := g.find(g.portFor(direction))
		if g.wan() != "" && g.ports[i].Find("rate").Text == "" && g.ports[i].Find("trace").Text == "" {
			return g.router.Find("wan").Errorf(`the line has no %s rate; give one a little under what it carries, such as %s = "19mbit", or "none"`, direction, direction)
		}
	}
	return nil
}

// lineWarnings finds a framing that only one direction has.
func (g Given) lineWarnings(r spec.Router) []string {
	if r.WAN == "" {
		return nil
	}
	if up, down := r.Ports[r.WANPort()], r.Download; down.Rate > 0 && down.Framing == "" && down.Overhead == 0 && (up.Framing != "" || up.Overhead != 0) {
		return []string{g.router.Find("wan").Errorf("only the upload has a framing or an overhead; for both directions, move it above the first [[port]]").Error()}
	}
	return nil
}

// allPorts returns the ports as a file has them, with the download among them.
func (c Config) allPorts() []spec.Port {
	if c.Router.WAN == "" {
		return c.Router.Ports
	}
	return append(slices.Clone(c.Router.Ports), c.Router.Download)
}
