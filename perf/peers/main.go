// Command peers measures Weir beside DPDK and Linux, turn and turn about, and
// prints each ratio with its spread, as Markdown. `make bench-peers` builds and runs it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/internal/linux/host"
)

// contest is one run of the comparison.
type contest struct {
	ctx            context.Context
	router, driver string
	pipelineDriver string
	schedDriver    string
	workloads      string // a regular expression
	before         string // an earlier build of the router, or ""
	page           string // a Markdown file that gets the results, or ""
	rounds         int
	steadyFor      time.Duration
	first, last    int // CPUs

	results
}

// part is a comparison that can be run by itself.
type part struct {
	name string
	run  func(*contest) error
}

// The parts in their order. A group's name stands for all of its parts.
var groups = []struct {
	name  string
	parts []part
}{
	{"congested", []part{
		{"circuits", (*contest).circuits}, {"flows", (*contest).flows}, {"workers", (*contest).workers}, {"million", (*contest).million},
		{"footprint", (*contest).footprint}, {"pipeline", (*contest).pipelines}, {"decision", (*contest).decisions},
	}},
	{"memory", []part{{"loading", (*contest).loading}, {"ring", (*contest).rings}, {"curves", (*contest).curves}}},
	{"veth", []part{
		{"tcp", (*contest).bulkTCP}, {"wire", (*contest).onTheWire}, {"before", (*contest).againstBefore}, {"nat", (*contest).throughNAT}, {"htb", (*contest).againstHTB},
		{"loss", (*contest).lossRates}, {"busy", (*contest).besideBusyProcess}, {"shaper", (*contest).shaper}, {"steady", (*contest).steady},
	}},
}

// choose returns the parts that a list names, or all of them if it is empty.
func choose(list string) (chosen []part, err error) {
	names := strings.FieldsFunc(list, func(r rune) bool { return r == ',' || r == ' ' })
	var known []string
	for _, g := range groups {
		known = append(known, g.name)
		for _, p := range g.parts {
			if known = append(known, p.name); len(names) == 0 || slices.Contains(names, g.name) || slices.Contains(names, p.name) {
				chosen = append(chosen, p)
			}
		}
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return nil, fmt.Errorf("there is no part %q; choose among %s", name, strings.Join(known, ", "))
		}
	}
	return chosen, nil
}

func main() {
	c := new(contest)
	flag.StringVar(&c.router, "router", "bin/router", "the router binary")
	flag.StringVar(&c.driver, "driver", "bin/dpdk-driver", "the driver for DPDK's libraries")
	flag.StringVar(&c.before, "before", "", "an earlier router binary, for the part \"before\" to compare with")
	flag.StringVar(&c.pipelineDriver, "pipeline-driver", "bin/dpdk-pipeline", "the pipeline made of DPDK's libraries")
	flag.StringVar(&c.schedDriver, "sched-driver", "bin/dpdk-sched", "the driver for rte_sched")
	flag.StringVar(&c.workloads, "workloads", "", "a regular expression that chooses among the workloads of the parts \"pipeline\" and \"tcp\"")
	flag.StringVar(&c.page, "page", "", "a page such as docs/performance.md, in which to replace each part's results")
	flag.IntVar(&c.rounds, "rounds", 15, "turns for each side; slow parts take a share of these")
	flag.DurationVar(&c.steadyFor, "steady", 130*time.Second, "the length of the part \"steady\"; Go forces a collection after two minutes")
	only := flag.String("only", "", "the parts to run, with commas between them, in place of all")
	flag.Parse()
	if err := c.run(*only); err != nil {
		fmt.Fprintln(os.Stderr, "peers:", err)
		os.Exit(1)
	}
}

func (c *contest) run(only string) error {
	parts, err := choose(only)
	if err != nil {
		return err
	}
	var stop func()
	c.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	cpus := host.AllowedCPUs()
	if len(cpus) < 2 || !host.MayLoadXDP() || c.rounds < 1 {
		return fmt.Errorf("this needs root, two CPUs and at least one round; run: sudo make bench-peers")
	}
	c.first, c.last = cpus[0], cpus[len(cpus)-1]
	runtime.GOMAXPROCS(max(len(cpus), 4))
	for _, p := range parts {
		fmt.Fprintln(os.Stderr, "measuring:", p.name)
		start := time.Now()
		failed := c.measure(p)
		if failed != nil { // the other parts are still worth having
			err = errors.Join(err, fmt.Errorf("%s: %w", p.name, failed))
		}
		if c.ctx.Err() != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "%s took %.0f s\n", p.name, time.Since(start).Seconds())
		debug.FreeOSMemory()
	}
	return err
}

// measure runs a part and prints what it found. Only a whole part goes into the page.
func (c *contest) measure(p part) error {
	c.results = results{}
	err := p.run(c)
	if len(c.tables)+len(c.notes) == 0 {
		return err
	}
	c.note("Measured on %d × %s under Linux %s, with %s.", len(host.AllowedCPUs()), host.CPUModel(), host.Release(), runtime.Version())
	fmt.Println(block(p.name, c.markdown()))
	if err != nil || c.page == "" {
		return err
	}
	return updatePage(c.page, p.name, c.markdown())
}

// share returns the rounds for a part that can afford one in every n.
func (c *contest) share(n int) int { return max(c.rounds/n, 1) }

// turn measures one side once: as a rule, in millions of packets or elements a second.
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
