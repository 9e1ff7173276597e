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

// lockFolder makes a folder if need be, and holds it against other runs until it is closed.
func lockFolder(path string) (folder *os.File, err error) {
	if err = os.MkdirAll(path, 0o755); err == nil {
		folder, err = os.Open(path)
	}
	if err != nil {
		return nil, fmt.Errorf("--out: %w", err)
	}
	if unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
		return nil, errors.Join(fmt.Errorf("another run is writing to %s; wait for it, or choose another --out", path), folder.Close())
	}
	if err := unix.Access(path, unix.W_OK); err != nil {
		return nil, errors.Join(fmt.Errorf("--out: cannot write to %s: %w", path, err), folder.Close())
	}
	return folder, nil
}

// openStore resumes the folder's run if that is this plan unfinished, and
// otherwise starts one.
func openStore(folder string, p *Plan, overwrite bool) (_ *store, err error) {
	s := &store{order: map[scenario.Key]int{}}
	for i, c := range p.cells {
		s.order[c.Key] = i
	}
	if s.folder, err = lockFolder(folder); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.folder.Close())
		}
	}()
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
	s.run = results.Run{Version: results.Version, Plan: p.digest, Build: build.Version(), Simulated: p.virtual, Seed: p.seed, Experiments: p.experiments}
	if !p.virtual { // whose files depend on neither the time nor the machine
		s.run.Started, s.run.Kernel, s.run.CPU, s.run.CPUs = time.Now().UTC().Format(time.RFC3339), host.Release(), host.CPUModel(), runtime.NumCPU()
	}
	for _, c := range p.cells {
		if !slices.Contains(s.run.Algorithms, c.Algorithm) {
			s.run.Algorithms = append(s.run.Algorithms, c.Algorithm)
		}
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
		return results.Append(s.path("results.json"), c, !s.run.Simulated)
	}
	// A journal that is there now belongs to the results that this run replaces.
	if err := results.RemoveJournal(s.path("results.json")); err != nil {
		return err
	}
	return s.save()
}

// sort puts the cells in the plan's order, whatever the order in which they ended.
func (s *store) sort() {
	slices.SortFunc(s.run.Cells, func(a, b results.Cell) int { return s.order[a.Key] - s.order[b.Key] })
}

func (s *store) save() error {
	s.sort()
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
	s.sort()
	s.run.Complete = len(s.run.Cells) == len(s.order)
	if summary, err = writeReport(s.folder.Name(), &s.run, markdown); err != nil {
		return "", err
	}
	return summary, s.save()
}
