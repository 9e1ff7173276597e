package testbed

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weir-router/weir/testbed/internal/results"
)

func TestTuningFindsAFormulasNumberResumesAndJudgesElsewhere(t *testing.T) {
	t.Parallel()
	searched := scenarioFile(t, "name = \"searched\"\n"+twoFlows)
	// The middle of the range drops far too much.
	tuning := Tuning{
		Scenarios: []string{searched, "slow-line"}, Overrides: settings("duration=8s"), Seed: 1,
		Fixed: settings("curve=floor_p + x / 10", "min_th=0.1", "max_th=20", "weight=0.1"), Ranges: []string{"floor_p=0..0.4"},
	}
	tune := func(trials int, out string) (summary string, fresh int, err error) {
		tuning.Trials = trials
		tuner, err := NewTuner(tuning)
		must(t, err)
		summary, err = tuner.Run(t.Context(), Options{Out: out, Progress: func(p Progress) {
			if p.Unit == "trials" {
				fresh++
			}
		}})
		return summary, fresh, err
	}
	whole, resumed := t.TempDir(), t.TempDir()
	want, _, err := tune(24, whole)
	must(t, err)
	_, _, err = tune(15, resumed)
	must(t, err)
	got, fresh, err := tune(24, resumed)
	if must(t, err); got != want || fresh == 0 || fresh > 9 {
		t.Errorf("after %d more trials:\n%s\nwant:\n%s", fresh, got, want)
	}

	judged, err := results.Read(filepath.Join(whole, "judged", "results.json"))
	must(t, err)
	for _, c := range judged.Cells {
		if c.Experiment != "slow-line" || c.Seed <= judgeSeeds {
			t.Fatalf("the winner was judged on %s, with seed %d", c.Experiment, c.Seed)
		}
	}
	if first := results.Rank(judged.Rows())[0]; first.Algorithm != tuned || first.Worst != 1 {
		t.Errorf("the winner is not clearly better than the start:\n%s", want)
	}
	winner, err := os.ReadFile(filepath.Join(whole, "tuned.toml"))
	must(t, err)
	_, err = NewVirtualPlan([]string{scenarioFile(t, "[bottleneck]\nrate = \"1mbit\"\n[[algorithm]]\nlabel = \"mine\"\n"+string(winner))}, nil, 1)
	if err != nil || !strings.HasSuffix(want, string(winner)) {
		t.Errorf("%v in:\n%s", err, winner)
	}

	tuning.Ranges = []string{"floor_p=0..0.3"}
	if _, _, err := tune(5, whole); !errors.Is(err, ErrOccupied) {
		t.Errorf("another search in the same folder: %v", err)
	}
}
