package testbed

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/sim"
)

func (p *Plan) runVirtual(ctx context.Context, o Options, store *store) error {
	var waiting []*scenario.Cell
	var work, worked float64 // in packets
	done, started := store.done(), time.Now()
	for i := range p.cells {
		if c := &p.cells[i]; !done[c.Key] {
			waiting, work = append(waiting, c), work+packetsOf(c)
		}
	}
	told := started
	return simulate(ctx, waiting, o.Parallel, func(i int, c results.Cell) error {
		err := store.add(c)
		worked += packetsOf(waiting[i])
		progress := Progress{Done: len(store.run.Cells), Total: len(p.cells), Share: worked / work}
		progress.Left = time.Duration(float64(time.Since(started)) * max(work/worked-1, 0)).Round(time.Second)
		if time.Since(told) > time.Second { // cells end too often for a line each
			told, progress.Note = time.Now(), "done: "+name(waiting[i])
		}
		o.Progress(progress)
		return err
	})
}

func packetsOf(c *scenario.Cell) float64 { return demandOf(c, 0).pps * c.Duration.Seconds() }

// simulateCell is runCell in virtual time.
func simulateCell(ctx context.Context, c *scenario.Cell) (results.Cell, error) {
	routers, frames, err := routersOf(c)
	if err != nil {
		return results.Cell{}, err
	}
	network, err := sim.Start(ctx, c, routers, frames)
	if err != nil {
		return results.Cell{}, err
	}
	result, err := measure(c, routers, network)
	result.Attempts = 1
	return result, err
}

// simulate runs cells on up to so many cores, or with 0 on all. It gives each result to
// keep, one at a time and in no set order.
func simulate(ctx context.Context, cells []*scenario.Cell, parallel int, keep func(i int, c results.Cell) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if cores := runtime.GOMAXPROCS(0); parallel == 0 || parallel > cores {
		parallel = cores
	}
	var workers sync.WaitGroup
	var taken atomic.Int64
	var keeping sync.Mutex
	for range parallel {
		workers.Go(func() {
			for i := int(taken.Add(1)) - 1; i < len(cells) && ctx.Err() == nil; i = int(taken.Add(1)) - 1 {
				result, err := simulateCell(ctx, cells[i])
				if err == nil {
					keeping.Lock()
					err = keep(i, result)
					keeping.Unlock()
				}
				if err != nil && !errors.Is(err, context.Canceled) {
					cancel(fmt.Errorf("%s: %w", name(cells[i]), err))
				}
			}
		})
	}
	workers.Wait()
	return context.Cause(ctx)
}
