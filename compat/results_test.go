package compat

import (
	"encoding/csv"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weir-router/weir/testbed"
)

func TestScenarioKeys(t *testing.T) {
	scenarios, _ := filepath.Glob("testdata/releases/*/scenario.toml")
	twoWays, _ := filepath.Glob("testdata/releases/*/two-ways.toml")
	if len(scenarios) == 0 || len(twoWays) == 0 {
		t.Fatal("there are no scenarios to open")
	}
	for _, name := range slices.Concat(scenarios, twoWays, []string{"papers", "rfc7928", "links"}) {
		if _, err := testbed.NewPlan([]string{name}, nil, 1); err != nil {
			t.Error(err)
		}
	}
}

func readCSV(t *testing.T, folder string) [][]string {
	text, err := os.ReadFile(filepath.Join(folder, "results.csv"))
	must(t, err)
	records, err := csv.NewReader(strings.NewReader(string(text))).ReadAll()
	must(t, err)
	return records
}

// The package that reads results.json has a test that it loses no field of these same files.
func TestReleasedResultsGiveTheSameTable(t *testing.T) {
	releases, err := os.ReadDir("testdata/results")
	if err != nil || len(releases) == 0 {
		t.Fatal("there are no results to open:", err)
	}
	for _, release := range releases {
		t.Run(release.Name(), func(t *testing.T) {
			folder := t.TempDir()
			must(t, os.CopyFS(folder, os.DirFS(filepath.Join("testdata/results", release.Name()))))
			old := readCSV(t, folder)
			must(t, os.Remove(filepath.Join(folder, "results.csv")))
			router(t, "testbed", "report", folder)
			_, err := os.Stat(filepath.Join(folder, "report.html"))
			must(t, err)
			compareTables(t, old, readCSV(t, folder))
		})
	}
}

func compareTables(t *testing.T, old, current [][]string) {
	if len(current) != len(old) {
		t.Fatalf("results.csv has %d lines, and had %d", len(current), len(old))
	}
	for from, name := range old[0] {
		to := slices.Index(current[0], name)
		if to < 0 {
			t.Errorf("the column %s is gone", name)
			continue
		}
		if name == "score" || name == "score_ci95" { // which follow from the other columns, by a formula that was corrected
			continue
		}
		for row := range old {
			if current[row][to] != old[row][from] {
				t.Errorf("line %d: %s is %q, and was %q", row+1, name, current[row][to], old[row][from])
			}
		}
	}
}
