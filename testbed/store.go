package testbed

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/build"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/text/atomicfile"
	"github.com/weir-router/weir/testbed/internal/report"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// ErrOccupied is wrapped by the error for a folder that holds other results.
var ErrOccupied = errors.New("choose another --out, or add --overwrite to replace them")

// store is the output folder, locked for one run.
type store struct {
	folder *os.File
	run    results.Run
	order  map[scenario.Key]int
	saved  bool // results.json is this run's, so a cell need only join the journal
}

func (s *store) path(name string) string { return filepath.Join(s.folder.Name(), name) }

// openStore resumes the folder's run if that is this plan unfinished, and
// otherwise starts one.
func openStore(folder string, p *Plan, overwrite bool) (_ *store, err error) {
	s := &store{order: map[scenario.Key]int{}}
	for i, c := range p.cells {
		s.order[c.Key] = i
	}
	if err = os.MkdirAll(folder, 0o755); err == nil {
		s.folder, err = os.Open(folder)
	}
	if err != nil {
		return nil, fmt.Errorf("--out: %w", err)
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.folder.Close())
		}
	}()
	if unix.Flock(int(s.folder.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, fmt.Errorf("another run is writing to %s; wait for it, or choose another --out", folder)
	}
	if err := unix.Access(folder, unix.W_OK); err != nil {
		return nil, fmt.Errorf("--out: cannot write to %s: %w", folder, err)
	}
	if old, err := results.Read(s.path("results.json")); !overwrite && !old.Complete && old.Plan == p.digest {
		if err != nil {
			return nil, err
		}
		s.run = old
		return s, s.save() // which also rids the journal of any line that was cut short
	}
	for _, name := range []string{"results.json", "results.csv", "report.html", "figures"} {
		if _, err := os.Lstat(s.path(name)); err == nil && !overwrite {
			return nil, fmt.Errorf("%s already holds results (%s) that this run would not continue; %w", folder, name, ErrOccupied)
		}
	}
	s.run = results.Run{
		Version: results.Version, Plan: p.digest, Started: time.Now().UTC().Format(time.RFC3339), Build: build.Version(),
		Kernel: host.Release(), CPU: host.CPUModel(), CPUs: runtime.NumCPU(), Seed: p.seed, Experiments: p.experiments,
	}
	return s, nil
}

// done returns the cells that have a result.
func (s *store) done() map[scenario.Key]bool {
	keys := map[scenario.Key]bool{}
	for _, c := range s.run.Cells {
		keys[c.Key] = true
	}
	return keys
}

// add keeps a finished cell, on disk at once.
func (s *store) add(c results.Cell) error {
	s.run.Cells = append(s.run.Cells, c)
	if s.saved {
		return results.Append(s.path("results.json"), c)
	}
	// A journal that is there now belongs to the results that this run replaces.
	if err := results.RemoveJournal(s.path("results.json")); err != nil {
		return err
	}
	return s.save()
}

func (s *store) save() error {
	slices.SortFunc(s.run.Cells, func(a, b results.Cell) int { return s.order[a.Key] - s.order[b.Key] })
	err := results.Write(s.path("results.json"), &s.run)
	s.saved = s.saved || err == nil
	return err
}

// publish writes the files that are made from results.json, and returns the
// summary. The run is marked complete last, so a run cut short here resumes.
func (s *store) publish(markdown bool) (summary string, err error) {
	if len(s.run.Cells) == 0 {
		return "", nil
	}
	s.run.Complete = len(s.run.Cells) == len(s.order)
	if summary, err = writeReport(s.folder.Name(), &s.run, markdown); err != nil {
		return "", err
	}
	return summary, s.save()
}

func writeReport(folder string, run *results.Run, markdown bool) (summary string, err error) {
	r := report.New(run)
	files, err := r.Files()
	if err == nil {
		files["results.csv"], err = results.CSV(run.Rows())
	}
	if err == nil {
		err = os.MkdirAll(filepath.Join(folder, "figures"), 0o755)
	}
	for name, contents := range files {
		if err == nil {
			err = atomicfile.WriteBytes(filepath.Join(folder, name), contents)
		}
	}
	if markdown {
		return r.Markdown(), err
	}
	return r.Text(), err
}

// Report makes the table, figures and page in a folder again from its
// results.json, and returns the summary.
func Report(folder string) (summary string, err error) { return reportAgain(folder, false) }

// ReportMarkdown is Report with the summary in Markdown.
func ReportMarkdown(folder string) (summary string, err error) { return reportAgain(folder, true) }

func reportAgain(folder string, markdown bool) (summary string, err error) {
	run, err := results.Read(filepath.Join(folder, "results.json"))
	if err != nil {
		return "", err
	}
	return writeReport(folder, &run, markdown)
}
