package testbed

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

const (
	maxAttempts = 4
	// setUp is about what a cell takes besides its duration.
	setUp = time.Second
)

// Options say how to run a plan.
type Options struct {
	Binary    string // the router
	Out       string // the folder for the results
	Overwrite bool
	Markdown  bool // the summary's form
	Parallel  int  // the most cells at once; 0 for as many as the CPUs allow
	// KeepStarved keeps a cell that was starved of CPU, and the report says so. Otherwise it runs again.
	KeepStarved bool
	// Progress, if not nil, is called every second and when a cell ends.
	Progress func(Progress)
}

// Progress is how far a run has come.
type Progress struct {
	Done, Total int
	Share       float64 // of the whole time
	Left        time.Duration
	Unit        string // what is counted, if that is not cells
	Note        string // something that has just happened, if anything has
}

// job is a cell that waits or runs.
type job struct {
	cell *scenario.Cell
	demand
	attempts int
	ends     time.Time
	result   results.Cell
	err      error
}

type scheduler struct {
	Options
	store            *store
	waiting, running []*job
	finished         chan *job
	started          time.Time
	gauge
}

// Run measures the cells that the folder lacks, writes the results and returns
// a summary. Each finished cell is saved at once, so after an error or an
// interruption the same call goes on from there.
func (p *Plan) Run(ctx context.Context, o Options) (summary string, err error) {
	store, err := openStore(o.Out, p, o.Overwrite)
	if err != nil {
		return "", err
	}
	if o.Progress == nil {
		o.Progress = func(Progress) {}
	}
	if kept := len(store.run.Cells); kept > 0 {
		o.Progress(Progress{Done: kept, Total: len(p.cells), Note: fmt.Sprintf("resuming: %d cells are already done", kept)})
	}
	if p.virtual {
		err = p.runVirtual(ctx, o, store)
	} else {
		err = p.runReal(ctx, o, store)
	}
	summary, failed := store.publish(o.Markdown)
	if done := len(store.run.Cells); ctx.Err() != nil {
		err = fmt.Errorf("interrupted with %d of %d cells kept; give the same command to go on", done, len(p.cells))
	}
	return summary, errors.Join(err, failed, store.folder.Close())
}

func (p *Plan) runReal(ctx context.Context, o Options, store *store) error {
	s := scheduler{Options: o, store: store, finished: make(chan *job), started: time.Now(), gauge: newGauge()}
	available, done := host.AvailableMemory(), store.done()
	for i := range p.cells {
		if c := &p.cells[i]; !done[c.Key] {
			s.waiting = append(s.waiting, &job{cell: c, demand: demandOf(c, max(2*float64(p.memory[i])/float64(available), 1/float64(cmp.Or(o.Parallel, 1000))))})
		}
	}
	// The longest first, so that the end is not one cell alone.
	slices.SortStableFunc(s.waiting, func(a, b *job) int { return cmp.Compare(b.cell.Duration, a.cell.Duration) })
	return s.work(ctx)
}

func (s *scheduler) work(ctx context.Context) (failures error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for len(s.running) > 0 || len(s.waiting) > 0 && ctx.Err() == nil {
		// Starts are spread out, since setting a cell up takes CPU from the others.
		var soon <-chan time.Time
		if ctx.Err() == nil && s.startNext(ctx) {
			soon = time.After(200 * time.Millisecond)
		}
		select {
		case <-soon:
		case <-ticker.C:
			s.update(s.running)
			s.tell("")
		case j := <-s.finished:
			s.running = slices.DeleteFunc(s.running, func(other *job) bool { return other == j })
			if j.err != nil && ctx.Err() != nil {
				continue
			}
			if err := s.settle(j); err != nil {
				failures = errors.Join(failures, fmt.Errorf("%s: %w", name(j.cell), err))
			}
			if j.err != nil {
				cancel()
			}
		}
	}
	return failures
}

func (s *scheduler) startNext(ctx context.Context) bool {
	var load float64
	for _, j := range s.running {
		load += s.share(j.demand)
	}
	if len(s.waiting) == 0 || load+s.share(s.waiting[0].demand) > 1+1e-9 {
		return false
	}
	j := s.waiting[0]
	j.attempts, j.ends = j.attempts+1, time.Now().Add(j.cell.Duration+setUp)
	s.waiting, s.running = s.waiting[1:], append(s.running, j)
	go func() {
		j.result, j.err = runCell(ctx, s.Binary, j.cell)
		s.finished <- j
	}()
	return true
}

// settle keeps a cell's result, or if it was starved queues it again with more
// room.
func (s *scheduler) settle(j *job) error {
	switch late := j.result.LateShare; {
	case j.err != nil:
		return j.err
	case !j.result.Starved() || s.KeepStarved:
		j.result.Attempts = j.attempts
		j.err = s.store.add(j.result)
		s.tell("done: " + name(j.cell))
		return j.err
	case j.attempts == maxAttempts:
		return fmt.Errorf("starved of CPU in all %d attempts, so it has no result; stop other work or lower the rate, and give the same command again", maxAttempts)
	default:
		j.margin, s.waiting = 2*j.margin, append(s.waiting, j)
		s.tell(fmt.Sprintf("starved of CPU for %.0f%% of its time, so it will run again: %s", 100*late, name(j.cell)))
		return nil
	}
}

func name(c *scenario.Cell) string {
	return fmt.Sprintf("%s, %s, %s, repeat %d", c.Contest(), c.Profile, c.Algorithm, c.Repeat)
}

func (s *scheduler) tell(note string) {
	left := s.timeLeft()
	elapsed := time.Since(s.started)
	s.Progress(Progress{
		Done: len(s.store.run.Cells), Total: len(s.store.order), Share: elapsed.Seconds() / (elapsed + left).Seconds(), Left: left.Round(time.Second), Note: note,
	})
}

// timeLeft plays the schedule forward.
func (s *scheduler) timeLeft() (left time.Duration) {
	type slot struct {
		ends   time.Duration
		weight float64
	}
	var slots []slot
	var load float64
	var now time.Duration
	occupy := func(ends time.Duration, weight float64) {
		i, _ := slices.BinarySearchFunc(slots, ends, func(s slot, ends time.Duration) int { return cmp.Compare(s.ends, ends) })
		slots, load, left = slices.Insert(slots, i, slot{ends, weight}), load+weight, max(left, ends)
	}
	for _, j := range s.running {
		occupy(max(time.Until(j.ends), 0), s.share(j.demand))
	}
	for _, j := range s.waiting {
		for ; len(slots) > 0 && load+s.share(j.demand) > 1+1e-9; slots = slots[1:] {
			now, load = slots[0].ends, load-slots[0].weight
		}
		occupy(now+j.cell.Duration+setUp, s.share(j.demand))
	}
	return left
}
