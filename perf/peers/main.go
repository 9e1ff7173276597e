// Command peers measures Weir beside DPDK and Linux, turn and turn about, and
// prints each ratio with its spread. `make bench-peers` builds and runs it.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/text/table"
)

// contest is one run of the comparison.
type contest struct {
	ctx            context.Context
	router, driver string
	rounds         int
	first, last    int // CPUs
	rows           [][]string
	notes          []string
}

func main() {
	c := &contest{rows: [][]string{{"work", "Weir", "peer", "ratio", "quartiles", "range", "target", ""}}}
	flag.StringVar(&c.router, "router", "bin/router", "the router binary")
	flag.StringVar(&c.driver, "driver", "bin/dpdk-driver", "the driver for DPDK's libraries")
	flag.IntVar(&c.rounds, "rounds", 15, "turns for each side")
	only := flag.String("only", "memory,pipeline,curves,wire,shaper,steady", "the parts to run")
	flag.Parse()
	if err := c.run(strings.Split(*only, ",")); err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func (c *contest) run(parts []string) error {
	var stop func()
	c.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cpus := host.AllowedCPUs()
	if len(cpus) < 2 || !host.MayLoadXDP() || c.rounds < 1 {
		return fmt.Errorf("this needs root, two CPUs and at least one round; run: sudo make bench-peers")
	}
	c.first, c.last = cpus[0], cpus[len(cpus)-1]
	runtime.GOMAXPROCS(max(len(cpus), 4))
	known := map[string]func() error{"memory": c.inMemory, "pipeline": c.pipelines, "curves": c.curves, "wire": c.onTheWire, "shaper": c.shaper, "steady": c.steady}
	for _, name := range parts {
		if known[name] == nil {
			return fmt.Errorf("there is no part %q", name)
		}
		fmt.Fprintln(os.Stderr, "measuring:", name)
		if err := known[name](); err != nil {
			return err
		}
	}
	fmt.Printf("%s\n%s\nMedians of %d interleaved rounds; above 1, Weir is faster. %d × %s, Linux %s, %s, %s kernel.\n",
		table.Render(c.rows), strings.Join(c.notes, "\n"), c.rounds, len(cpus), host.CPUModel(), host.Release(), runtime.Version(), aqm.Kernel())
	return nil
}

// turn measures one side once, in millions of packets or elements a second.
type turn func() (float64, error)

// interleave gives each side a turn in every round, after one that is not
// counted. The order rotates, so that no side always follows another.
func (c *contest) interleave(rounds int, sides ...turn) ([][]float64, error) {
	rates := make([][]float64, len(sides))
	for round := -1; round < rounds; round++ {
		for j := range sides {
			i := (j + round + 1) % len(sides)
			rate, err := sides[i]()
			if err != nil {
				return nil, err
			}
			if round >= 0 {
				rates[i] = append(rates[i], rate)
			}
		}
		if err := c.ctx.Err(); err != nil {
			return nil, err
		}
	}
	return rates, nil
}

func quantile(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1)+0.5)]
}

func median(values []float64) float64 { return quantile(values, 0.5) }

// standings returns each side's median share of its round's total. Unlike its
// median rate, that holds still while the machine speeds up and slows down.
func standings(rates [][]float64) []float64 {
	totals, medians := make([]float64, len(rates[0])), make([]float64, len(rates))
	for _, side := range rates {
		floats.Add(totals, side)
	}
	for i, side := range rates {
		medians[i] = median(floats.DivTo(make([]float64, len(side)), side, totals))
	}
	return medians
}

// best returns the index of the fastest side.
func best(rates [][]float64) int { return floats.MaxIdx(standings(rates)) }

// report adds a row. A target of 0 is none.
func (c *contest) report(work string, ours, theirs []float64, target float64) {
	ratios := floats.DivTo(make([]float64, len(ours)), ours, theirs)
	goal, verdict := fmt.Sprint(target), "met"
	if target == 0 {
		goal, verdict = "", ""
	} else if median(ratios) < target {
		verdict = "MISSED"
	}
	c.rows = append(c.rows, []string{
		work, fmt.Sprintf("%.4g M/s", median(ours)), fmt.Sprintf("%.4g M/s", median(theirs)), fmt.Sprintf("%.2f", median(ratios)),
		fmt.Sprintf("%.2f–%.2f", quantile(ratios, 0.25), quantile(ratios, 0.75)), fmt.Sprintf("%.2f–%.2f", slices.Min(ratios), slices.Max(ratios)), goal, verdict,
	})
}

// note adds a line under the table, unless it is there already.
func (c *contest) note(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	if !slices.Contains(c.notes, line) {
		c.notes = append(c.notes, line)
	}
}
