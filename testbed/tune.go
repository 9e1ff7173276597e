package testbed

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/atomicfile"
	"github.com/weir-router/weir/internal/text/units"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/search"
)

const (
	// The labels of the winner, and of the values at which the search starts.
	tuned, untuned = "tuned", "untuned"
	judgeRepeats   = 3
	// judgeSeeds sets the judge's seeds apart from any that the search's repeats can have.
	judgeSeeds = 1000
)

// Tuning describes a search for an algorithm's parameters, in virtual time.
type Tuning struct {
	// Scenarios are searched on, and the winner is judged on Judges. With no Judges,
	// every third of the Scenarios is kept out of the search for that.
	Scenarios, Judges []string
	Overrides         []config.Setting // as for NewPlan, in both
	Algorithm         string           // such as red-le or red-le+flows
	Fixed             []config.Setting // the algorithm's keys that are not searched
	Ranges            []string         // such as max_p=0.01..0.5
	// Rivals, if there are any, are to be beaten in goodput, delay and loss. Otherwise the score decides.
	Rivals []string
	Trials int
	Seed   uint64
}

// Tuner is a Tuning that has been checked.
type Tuner struct {
	tuning Tuning
	ranges []search.Range
	digest string
}

// NewTuner checks a tuning, and runs nothing.
func NewTuner(tuning Tuning) (*Tuner, error) {
	if len(tuning.Ranges) == 0 || tuning.Trials < 1 {
		return nil, errors.New("name what to search, as in --search max_p=0.01..0.5, and allow at least one trial")
	}
	if tuning.Judges == nil {
		tuning.Scenarios, tuning.Judges = holdOut(scenario.Expand(tuning.Scenarios))
	}
	t := &Tuner{tuning: tuning}
	t.tuning.Fixed = slices.Concat(scenario.SettingsOf(tuning.Algorithm, "--aqm"), tuning.Fixed)
	for _, text := range tuning.Ranges {
		r, err := search.ParseRange(text)
		if err != nil {
			return nil, err
		}
		if slices.ContainsFunc(t.ranges, func(other search.Range) bool { return other.Name == r.Name }) {
			return nil, fmt.Errorf("--search: %s has two ranges; keep one", r.Name)
		}
		t.ranges = append(t.ranges, r)
	}
	middle := search.Middle(t.ranges)
	start, err := t.searchPlan(middle, append([]string{tuned}, tuning.Rivals...)...)
	if err != nil {
		return nil, err
	}
	t.digest = fmt.Sprintf("%.12x", sha256.Sum256(fmt.Append(nil, start.digest, t.ranges)))
	_, err = t.judgePlan(middle)
	return t, err
}

func holdOut(names []string) (searched, kept []string) {
	for i, name := range names {
		if i%3 == 1 {
			kept = append(kept, name)
		} else {
			searched = append(searched, name)
		}
	}
	return searched, kept
}

func (t *Tuner) overrides(values, algorithms []string) scenario.Overrides {
	return scenario.Overrides{
		Settings: append(slices.Clone(t.tuning.Overrides), config.Setting{Key: "algorithms", Text: strings.Join(algorithms, ","), Where: "--against"}),
		Variants: []scenario.Variant{
			{Label: tuned, Settings: search.Settings(t.tuning.Fixed, t.ranges, values)},
			{Label: untuned, Settings: search.Settings(t.tuning.Fixed, t.ranges, search.Middle(t.ranges))},
		},
	}
}

func (t *Tuner) searchPlan(values []string, algorithms ...string) (*Plan, error) {
	return newPlan(t.tuning.Scenarios, t.overrides(values, algorithms), t.tuning.Seed, true)
}

func (t *Tuner) judgePlan(values []string) (*Plan, error) {
	o := t.overrides(values, append([]string{tuned, untuned}, t.tuning.Rivals...))
	o.Settings = append(o.Settings, config.Setting{Key: "repeats", Text: strconv.Itoa(judgeRepeats)})
	names := t.tuning.Judges
	if names == nil {
		names = t.tuning.Scenarios
	}
	return newPlan(names, o, t.tuning.Seed+judgeSeeds, true)
}

// rows runs a virtual plan in memory.
func (p *Plan) rows(ctx context.Context, parallel int) ([]results.Row, error) {
	run, cells := results.Run{Cells: make([]results.Cell, len(p.cells))}, make([]*scenario.Cell, len(p.cells))
	for i := range cells {
		cells[i] = &p.cells[i]
	}
	err := simulate(ctx, cells, parallel, func(i int, c results.Cell) error {
		run.Cells[i] = c
		return nil
	})
	return run.Rows(), err
}

// Run searches, judges the winner, and returns the verdict with the winner as configuration. The
// folder gets each trial at once, so the same call goes on after an interruption, or with more trials.
func (t *Tuner) Run(ctx context.Context, o Options) (summary string, err error) {
	if o.Progress == nil {
		o.Progress = func(Progress) {}
	}
	folder, err := lockFolder(o.Out)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()
	best, err := t.search(ctx, o)
	switch {
	case ctx.Err() != nil:
		return "", errors.New("interrupted with the trials so far kept; give the same command to go on")
	case errors.Is(err, search.ErrOther):
		return "", fmt.Errorf("%s: %w; %w", o.Out, err, ErrOccupied)
	case err != nil:
		return "", err
	}
	winner := t.configuration(best.Values)
	if err := atomicfile.WriteBytes(filepath.Join(o.Out, "tuned.toml"), []byte(winner)); err != nil {
		return "", err
	}
	summary, err = t.judge(ctx, best.Values, o)
	return summary + "\n" + winner, err
}

func (t *Tuner) search(ctx context.Context, o Options) (best search.Trial, err error) {
	s := search.Search{Ranges: t.ranges, Trials: t.tuning.Trials, Seed: t.tuning.Seed, Digest: t.digest, Journal: filepath.Join(o.Out, "trials.jsonl")}
	if o.Overwrite {
		if err := os.Remove(s.Journal); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return best, err
		}
	}
	var rivals []results.Row
	s.Cost = func(values []string) (float64, error) {
		if rivals == nil && t.tuning.Rivals != nil {
			plan, err := t.searchPlan(values, t.tuning.Rivals...)
			if err == nil {
				rivals, err = plan.rows(ctx, o.Parallel)
			}
			if err != nil {
				return 0, err
			}
		}
		plan, invalid := t.searchPlan(values, tuned)
		if invalid != nil {
			return search.Refused, nil //nolint:nilerr // such as a min_th above max_th, which the search must learn to avoid
		}
		rows, err := plan.rows(ctx, o.Parallel)
		return search.CostOf(append(rows, rivals...), tuned, t.tuning.Rivals), err
	}
	started, made, told := time.Now(), 0, search.Refused
	s.Tell = func(done int, best search.Trial, fresh bool) {
		if !fresh {
			return
		}
		made++
		p := Progress{Done: done, Total: s.Trials, Share: float64(done) / float64(s.Trials), Unit: "trials"}
		p.Left = (time.Since(started) / time.Duration(made) * time.Duration(s.Trials-done)).Round(time.Second)
		if best.Cost < told {
			told, p.Note = best.Cost, fmt.Sprintf("the best costs %.4f:", best.Cost)
			for i, r := range t.ranges {
				p.Note += fmt.Sprintf(" %s=%s", r.Name, best.Values[i])
			}
		}
		o.Progress(p)
	}
	return s.Run()
}

func (t *Tuner) judge(ctx context.Context, values []string, o Options) (string, error) {
	plan, err := t.judgePlan(values)
	if err != nil {
		return "", err
	}
	o.Out, o.Overwrite = filepath.Join(o.Out, "judged"), true
	if _, err := plan.Run(ctx, o); err != nil {
		return "", err
	}
	verdict, err := CompareAlgorithms(o.Out, tuned, append(slices.Clone(t.tuning.Rivals), untuned), o.Markdown)
	where := "on " + strings.Join(t.tuning.Judges, ", ") + ", and on seeds that were not searched"
	if t.tuning.Judges == nil {
		where = "on new seeds of the one scenario that was searched; name others with --judge"
	}
	return fmt.Sprintf("The winner was judged %s. %q has the middle of each range.\n\n%s", where, untuned, verdict), err
}

// configuration writes values as the keys of a port.
func (t *Tuner) configuration(values []string) string {
	text := "# For a [[port]], or a scenario's [[algorithm]].\n"
	for _, s := range search.Settings(t.tuning.Fixed, t.ranges, values) {
		if _, err := units.Number(s.Text); err != nil || strings.Contains(s.Text, "%") {
			s.Text = strconv.Quote(s.Text)
		}
		text += fmt.Sprintf("%s = %s\n", s.Key, s.Text)
	}
	return text
}
