package main

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weir-router/weir/perf/internal/work"
)

func TestARowMissesByItsRatioOrByACheck(t *testing.T) {
	peer := &entrant{rates: []float64{10}}
	for want, spoil := range map[string]func(*entrant){
		"| 1.3 |":                              func(*entrant) {},
		"| 1.3, **missed** |":                  func(e *entrant) { e.rates[0] = 12.9 },
		"1.3, **missed** |":                    func(e *entrant) { e.rates[0] = math.NaN() },
		"**missed**: the AQM hardly dropped":   func(e *entrant) { e.during.ByAQM = 0 },
		"**missed**: rates were off by 30.00%": func(e *entrant) { e.audit.Error99 = 0.3 },
		"**missed**: flows were out of order":  func(e *entrant) { e.audit.Reordered = 1 },
		"**missed**: the plans were the limit": func(e *entrant) { e.rates[0] = work.Plans / 1e6 },
	} {
		ours := &entrant{load: work.CircuitQueues(4096)[0], rates: []float64{14}, during: work.Totals{Received: 100, ByAQM: 20}}
		spoil(ours)
		var c contest
		if c.versus("work", ours, peer, 1.3); !strings.Contains(c.markdown(), want) {
			t.Errorf("want %q in\n%s", want, c.markdown())
		}
	}
}

func TestEachPartHasItsPlaceInThePage(t *testing.T) {
	page, err := os.ReadFile("../../docs/performance.md")
	path := filepath.Join(t.TempDir(), "page.md")
	if err == nil {
		err = os.WriteFile(path, page, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	parts, _ := choose("")
	for _, p := range parts {
		if err := updatePage(path, p.name, "results\n"); (err != nil) != (p.name == "before") {
			t.Errorf("%s: %v", p.name, err)
		}
	}
	updated, _ := os.ReadFile(path)
	if got := string(updated); strings.Count(got, "-->\nresults\n<!--") != len(parts)-1 || strings.Count(got, "\n## ") != strings.Count(string(page), "\n## ") {
		t.Errorf("the page became\n%s", got)
	}
	if _, err := choose("congested,wired"); err == nil {
		t.Error("a misspelt part was accepted")
	}
}
