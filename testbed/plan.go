package testbed

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/sim"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

// Plan is some scenarios, checked and expanded into cells.
type Plan struct {
	experiments []results.Experiment
	cells       []scenario.Cell
	memory      []int64 // that each cell needs
	seed        uint64
	digest      string
	warnings    []string
	virtual     bool
}

// NewPlan reads scenarios, given as built-in names, groups or paths. overrides
// replace keys of their heads or their bottlenecks. It makes no namespace, and
// needs no privilege.
func NewPlan(names []string, overrides []config.Setting, seed uint64) (*Plan, error) {
	return newPlan(names, scenario.Overrides{Settings: overrides}, seed, false)
}

// NewVirtualPlan is NewPlan for simulated TCP. Such a plan runs in this process, needs no
// privilege and no Options.Binary, and gives the same files for the same seed.
func NewVirtualPlan(names []string, overrides []config.Setting, seed uint64) (*Plan, error) {
	return newPlan(names, scenario.Overrides{Settings: overrides}, seed, true)
}

func newPlan(names []string, overrides scenario.Overrides, seed uint64, virtual bool) (*Plan, error) {
	p := &Plan{seed: seed, virtual: virtual}
	for _, name := range scenario.Expand(names) {
		sweep, err := scenario.Load(name, overrides)
		if err == nil {
			err = p.add(sweep)
		}
		if err != nil {
			return nil, err
		}
	}
	digest := sha256.New()
	if err := json.NewEncoder(digest).Encode(p.cells); err != nil {
		return nil, err
	}
	if virtual {
		_, _ = fmt.Fprint(digest, sim.IO) // a hash takes all that it is given
	}
	hashed := map[string]bool{}
	for _, c := range p.cells {
		traces := []*spec.Trace{c.Reverse.Trace} // which have no JSON form
		for _, stage := range c.Stages {
			traces = append(traces, stage.Port.Trace)
		}
		for _, t := range traces {
			if t != nil && !hashed[t.String()] {
				hashed[t.String()] = true
				_, _ = fmt.Fprint(digest, *t)
			}
		}
	}
	p.digest = fmt.Sprintf("%x", digest.Sum(nil)[:12])
	return p, nil
}

func (p *Plan) add(sweep scenario.Sweep) error {
	s := &sweep[0]
	if slices.ContainsFunc(p.experiments, func(e results.Experiment) bool { return e.Name == s.Name }) {
		return fmt.Errorf("two scenarios are named %q; give each its own name", s.Name)
	}
	cells, err := sweep.Cells(p.seed)
	if err != nil {
		return err
	}
	for _, point := range sweep {
		p.warnings = append(p.warnings, point.Warnings...)
	}
	var need int64
	for i, available := 0, host.AvailableMemory(); i < len(cells); i++ {
		if c := &cells[i]; c.Repeat == 1 {
			if err := p.checkHosts(s, c); err != nil {
				return err
			}
			_, frames, err := routersOf(c)
			if err != nil {
				return fmt.Errorf("%s: %w", s.Name, err)
			}
			// Besides the queues: the rings, the process, and the sockets' buffers.
			if need = int64(frames+8192*len(c.Senders))*2048 + 64<<20 + int64(c.Flows)<<19; p.virtual {
				need = int64(frames) * 512
			}
			if need > available*3/4 {
				return s.Blame("rate", "a cell needs about %d MB and %d MB is available; lower rate, rtt or limit", need>>20, available>>20)
			}
		}
		p.memory = append(p.memory, need)
	}
	p.experiments = append(p.experiments, results.Experiment{Name: s.Name, Title: s.Title, Published: s.Published, Claims: s.Claims})
	p.cells = append(p.cells, cells...)
	return nil
}

// Warnings are about settings that are valid and may not be what was meant.
func (p *Plan) Warnings() []string { return slices.Compact(slices.Sorted(slices.Values(p.warnings))) }

// checkHosts refuses TCP that the plan's kind of hosts lack.
func (p *Plan) checkHosts(s *scenario.Scenario, c *scenario.Cell) error {
	switch {
	case p.virtual:
		return c.CheckHost(sim.UsableCongestion)
	case c.Hosts.Stack != "":
		return fmt.Errorf("%s: hosts: the TCP of %s exists only as a model; add --virtual, or remove the key", s.Name, c.Hosts.Stack)
	}
	return c.CheckHost(traffic.UsableCongestion)
}

// List describes the built-in scenarios.
func List() (string, error) {
	rows := [][]string{{"NAME", "GROUP", "CELLS", "EACH", "WHAT IT IS"}}
	for _, name := range scenario.Names() {
		loaded, err := scenario.Load(name, scenario.Overrides{})
		if err != nil {
			return "", err
		}
		cells, err := loaded.Cells(1)
		if err != nil {
			return "", err
		}
		var groups []string
		for group, members := range scenario.Groups {
			if slices.Contains(members, name) {
				groups = append(groups, group)
			}
		}
		rows = append(rows, []string{name, strings.Join(groups, " "), fmt.Sprint(len(cells)), fmt.Sprintf("%d s", loaded[0].Duration/time.Second), loaded[0].Title})
	}
	return table.Render(rows), nil
}

// Source returns the file of a built-in scenario.
func Source(name string) ([]byte, error) { return scenario.Source(name) }
