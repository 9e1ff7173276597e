package testbed

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestAKilledRunKeepsItsCellsAndRewritesNone(t *testing.T) {
	plan, folder := &Plan{digest: "plan"}, t.TempDir()
	for i := range 30 {
		plan.cells = append(plan.cells, scenario.Cell{Key: scenario.Key{Repeat: i}})
	}
	file := filepath.Join(folder, "results.json")
	// session adds cells and ends as a kill would, without publishing.
	session := func(overwrite bool, wantKept, adds int) {
		t.Helper()
		s, err := openStore(folder, plan, overwrite)
		must(t, err)
		defer s.folder.Close()
		if kept := len(s.done()); kept != wantKept || len(s.run.Cells) != kept {
			t.Fatalf("%d cells are kept, %d of them distinct; want %d", len(s.run.Cells), kept, wantKept)
		}
		var first []byte
		for i := range adds {
			must(t, s.add(results.Cell{Key: plan.cells[wantKept+i].Key}))
			text, err := os.ReadFile(file)
			must(t, err)
			if i == 0 {
				first = text
			} else if !bytes.Equal(text, first) {
				t.Fatal("results.json was written again for a cell")
			}
		}
	}
	session(false, 0, 10)
	journal, err := os.ReadFile(file + ".journal")
	must(t, err)
	must(t, os.WriteFile(file+".journal", append(journal, `{"experiment":"cut sh`...), 0o600))
	session(false, 10, 5)
	session(false, 15, 0)
	must(t, os.WriteFile(file+".journal", journal, 0o600)) // killed before the journal was removed
	session(false, 15, 5)
	session(true, 0, 2)
	session(false, 2, 0)
}
