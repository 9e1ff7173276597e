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
	"github.com/weir-router/weir/testbed/internal/traffic"
)

// Plan is some scenarios, checked and expanded into cells.
type Plan struct {
	experiments []results.Experiment
	cells       []scenario.Cell
	memory      []int64 // that each cell needs
	seed        uint64
	digest      string
}

// NewPlan reads scenarios, given as built-in names, groups or paths. overrides
// replace keys of their heads or their bottlenecks. It makes no namespace, and
// needs no privilege.
func NewPlan(names []string, overrides []config.Setting, seed uint64) (*Plan, error) {
	p := &Plan{seed: seed}
	for _, name := range names {
		scenarios, err := scenario.Load(name)
		if err != nil {
			return nil, err
		}
		for _, s := range scenarios {
			if err := p.add(s, overrides); err != nil {
				return nil, err
			}
		}
	}
	digest := sha256.New()
	if err := json.NewEncoder(digest).Encode(p.cells); err != nil {
		return nil, err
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
				_, _ = fmt.Fprint(digest, *t) // a hash takes all that it is given
			}
		}
	}
	p.digest = fmt.Sprintf("%x", digest.Sum(nil)[:12])
	return p, nil
}

func (p *Plan) add(s scenario.Scenario, overrides []config.Setting) error {
	if slices.ContainsFunc(p.experiments, func(e results.Experiment) bool { return e.Name == s.Name }) {
		return fmt.Errorf("two scenarios are named %q; give each its own name", s.Name)
	}
	if err := s.Override(overrides); err != nil {
		return err
	}
	cells, err := s.Cells(p.seed)
	if err != nil {
		return err
	}
	if err := cells[0].CheckHost(traffic.UsableCongestion); err != nil {
		return err
	}
	var need int64
	for i, available := 0, host.AvailableMemory(); i < len(cells); i++ {
		if c := &cells[i]; c.Repeat == 1 {
			_, frames, err := routerFiles(c)
			if err != nil {
				return fmt.Errorf("%s: %w", s.Name, err)
			}
			// Besides the queues: the rings, the process, and the sockets' buffers.
			if need = int64(frames+8192*len(c.Senders))*2048 + 64<<20 + int64(c.Flows)<<19; need > available*3/4 {
				return s.Blame("rate", "a cell needs about %d MB and %d MB is available; lower rate, rtt or limit", need>>20, available>>20)
			}
		}
		p.memory = append(p.memory, need)
	}
	p.experiments = append(p.experiments, results.Experiment{Name: s.Name, Title: s.Title, Published: s.Published, Claims: s.Claims})
	p.cells = append(p.cells, cells...)
	return nil
}

// List describes the built-in scenarios.
func List() (string, error) {
	rows := [][]string{{"NAME", "GROUP", "CELLS", "EACH", "WHAT IT IS"}}
	for _, name := range scenario.Names() {
		loaded, err := scenario.Load(name)
		if err != nil {
			return "", err
		}
		cells, err := loaded[0].Cells(1)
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
