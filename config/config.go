// Package config turns a TOML file, flags and later changes into a validated
// description of a router. It touches nothing but the file.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/suggest"
	"github.com/weir-router/weir/internal/text/tcwords"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/trace"
	"github.com/weir-router/weir/spec"
)

// Setting is a key and its value as text. Where says where it came from.
type Setting = tomlfile.Entry

// Given is the settings as the user gave them. Keeping those apart from the
// defaults lets the defaults follow a rate that changes later.
type Given struct {
	router tomlfile.Table
	ports  []tomlfile.Table
}

// Config is a router's settings with every default filled in.
type Config struct {
	Router  spec.Router
	Control string // empty for the default
	HTTP    string // empty for none
	// Warnings are about settings that are valid and may not be what was meant.
	Warnings []string
	// CircuitMetrics adds series for each circuit to the metrics.
	CircuitMetrics bool
}

// Load reads a file.
func Load(path string) (Given, error) {
	tables, err := tomlfile.Read(path)
	if err != nil {
		return Given{}, err
	}
	for _, t := range tables[1:] {
		if t.Name == "bottleneck" {
			return Given{}, fmt.Errorf("%s: [bottleneck] belongs in a scenario, for `router testbed run`; in a router's file each port goes under [[port]]", t.Where)
		}
		if t.Name != "port" {
			return Given{}, fmt.Errorf("%s: there is no table %.40q; each port goes under [[port]], and the other keys before the first", t.Where, t.Name)
		}
	}
	return Given{router: tables[0], ports: tables[1:]}, cmp.Or(anchorPaths(tables[0].Entries, path), trace.Anchor(tables[1:], path))
}

// anchorPaths makes the paths in a file absolute, taking them as relative to that file.
func anchorPaths(settings []Setting, file string) error {
	for i, s := range settings {
		path := strings.TrimSpace(s.Text)
		if !slices.Contains([]string{"subscribers", "topology", "state"}, s.Key) || path == "" || filepath.IsAbs(path) {
			continue
		}
		path, err := filepath.Abs(filepath.Join(filepath.Dir(file), path))
		if err != nil {
			return s.Errorf("%w; give the whole path", err)
		}
		settings[i].Text = path
	}
	return nil
}

// ForPorts returns settings that name some ports and nothing else.
func ForPorts(names ...string) (g Given) {
	for _, name := range names {
		g.ports = append(g.ports, tomlfile.Table{Entries: []Setting{{Key: "name", Text: name}}})
	}
	return g
}

func index[T any](keys []key[T], name string) int {
	return slices.IndexFunc(keys, func(k key[T]) bool { return k.name == name })
}

// IsRouterKey reports whether a key belongs to the router and not to a port.
func IsRouterKey(key string) bool { return index(routerKeys, key) >= 0 }

// With returns g with some settings changed. Port keys go to the named port. If the
// name is empty they go to every port, or with a line to its two directions, which
// can also be named "download" and "upload". An empty value restores the default. A
// new algorithm sheds the earlier settings that it has no use for.
func (g Given) With(portName string, settings ...Setting) (_ Given, err error) {
	var forRouter, forLine, forPort []Setting
	for _, s := range settings {
		switch s.Key = tomlfile.Fold(s.Key); {
		case slices.Contains(directions, s.Key):
			forLine = append(forLine, s)
		case IsRouterKey(s.Key):
			forRouter = append(forRouter, s)
		default:
			forPort = append(forPort, s)
		}
	}
	g.router, g.ports = override(g.router, forRouter), slices.Clone(g.ports)
	if g, err = g.spreadLine(); err != nil {
		return g, err
	}
	portName = g.portFor(portName)
	var names []string
	for i, t := range g.ports {
		names = append(names, nameOf(t))
		if portName == "" && (g.wan() == "" || g.onLine(names[i])) || portName == names[i] {
			g.ports[i] = override(t, forPort)
		}
	}
	if portName != "" && !slices.Contains(names, portName) {
		return g, fmt.Errorf("there is no port %.40q; the ports are %s", portName, strings.Join(names, ", "))
	}
	return g.withLineRates(forLine, portName, forPort)
}

func override(t tomlfile.Table, settings []Setting) tomlfile.Table {
	t.Entries = slices.Clone(t.Entries)
	shed := func(unwanted func(key string) bool) {
		t.Entries = slices.DeleteFunc(t.Entries, func(e Setting) bool { return unwanted(e.Key) })
	}
	for _, s := range settings {
		old := t.Find(s.Key)
		info, err := aqm.Lookup(s.Text)
		if s.Key == "aqm" && err == nil {
			was, _ := aqm.Lookup(old.Text)
			// alpha and beta mean one thing to a curve and another to PIE.
			shed(func(key string) bool {
				return len(takers(key)) > 0 && (!slices.Contains(info.Keys, key) || was.Name != "" && was.Name != info.Name && (key == "alpha" || key == "beta"))
			})
		}
		if (s.Key == "rate" || s.Key == "trace") && s.Text != "" {
			shed(func(key string) bool { return key == "rate" || key == "trace" })
		}
		if s.Key == "curve" || s.Key == "points" {
			shed(func(key string) bool { return key == "curve" || key == "points" })
		}
	}
	for _, s := range settings {
		shed(func(key string) bool { return key == s.Key })
		if s.Text != "" || index(portKeys, s.Key) < 0 && !IsRouterKey(s.Key) {
			t.Entries = append(t.Entries, s)
		}
	}
	return t
}

// takers lists the algorithms that take a key. It is empty for a key of every queue.
func takers(key string) (names []string) {
	for _, info := range aqm.Algorithms() {
		if slices.Contains(info.Keys, key) {
			names = append(names, string(info.Name))
		}
	}
	return names
}

// Resolve checks the settings and fills in the defaults. An error names the
// place, the cause and the fix.
func (g Given) Resolve() (c Config, err error) {
	if g, err = g.spreadLine(); err != nil {
		return c, err
	}
	if err := g.checkLine(); err != nil {
		return c, err
	}
	if err := fill(&c, routerKeys, g.router, portKeys, "under a [[port]] header"); err != nil {
		return c, err
	}
	c.Router.Ports = make([]spec.Port, len(g.ports))
	for i, t := range g.ports {
		p, t := &c.Router.Ports[i], g.withLineDefaults(t)
		if err := fill(p, portKeys, t, routerKeys, "above the first [[port]]"); err != nil {
			return c, err
		}
		if p.Algorithm == "" && (p.Curve != "" || p.Points != nil) {
			p.Algorithm = aqm.Custom
		}
		if err := cmp.Or(checkKeysFit(p, t), checkThresholds(t)); err != nil {
			return c, err
		}
	}
	if last := len(g.ports) - 1; g.wan() != "" {
		c.Router.Ports, c.Router.Download = c.Router.Ports[:last], c.Router.Ports[last]
	}
	if c.Router, err = c.Router.Resolve(); err != nil {
		return c, g.Explain(err)
	}
	if c.CircuitMetrics && (c.HTTP == "" || c.Router.Subscribers == "") {
		c.Warnings = append(c.Warnings, g.router.Find("circuit_metrics").Errorf("it has no effect without both http and subscribers").Error())
	}
	c.Warnings = append(c.Warnings, g.lineWarnings(c.Router)...)
	for i, p := range c.allPorts() {
		for _, warning := range warnings(&p, g.ports[i]) {
			if !slices.Contains(c.Warnings, warning) {
				c.Warnings = append(c.Warnings, warning)
			}
		}
	}
	return c, nil
}

// Explain adds to a [*spec.Error] the place of the setting that it is about.
func (g Given) Explain(err error) error {
	bad := (*spec.Error)(nil)
	if !errors.As(err, &bad) {
		return err
	}
	g, _ = g.spreadLine() // it has been resolved
	t := g.router
	if bad.Port >= 0 && bad.Port < len(g.ports) {
		t = g.ports[bad.Port]
	}
	s := t.Find(bad.Key)
	if slices.Contains([]string{"isolate", "diffserv", "framing"}, s.Key) { // whose words only spec checks
		err = withAdvice(err, s)
	}
	if s.Where != "" {
		return fmt.Errorf("%s: %w", s.Where, err)
	}
	return err
}

// fill applies a table's entries. misplaced are the keys that belong elsewhere.
func fill[T, U any](to *T, keys []key[T], t tomlfile.Table, misplaced []key[U], elsewhere string) error {
	for _, s := range t.Entries {
		i := index(keys, s.Key)
		switch {
		case i >= 0:
			if err := keys[i].set(to, s.Text); err != nil {
				return s.Errorf("%w", withAdvice(err, s))
			}
		case index(misplaced, s.Key) >= 0:
			return s.Errorf("this key belongs %s; move it there", elsewhere)
		case tcwords.Advice(s.Key) != "":
			return s.Errorf("there is no such key; %s", tcwords.Advice(s.Key))
		default:
			return s.Errorf("there is no such key; the nearest is %q", suggest.Nearest(s.Key, append(namesOf(keys), namesOf(misplaced)...)))
		}
	}
	return nil
}

// withAdvice adds Weir's way to the refusal of a port's value that is in tc's manner.
func withAdvice(err error, s Setting) error {
	if advice := tcwords.ValueAdvice(s.Key, s.Text); advice != "" && !IsRouterKey(s.Key) && s.Key != "trace" && s.Key != "curve" {
		return fmt.Errorf("%w (%s)", err, advice)
	}
	return err
}

func namesOf[T any](keys []key[T]) (names []string) {
	for _, k := range keys {
		names = append(names, k.name)
	}
	return names
}
