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
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/aqm"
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
	rounds         int
	steadyFor      time.Duration
	first, last    int // CPUs

	// What the part under way has found.
	rows  [][]string
	notes []string
}

func main() {
	c := new(contest)
	flag.StringVar(&c.router, "router", "bin/router", "the router binary")
	flag.StringVar(&c.driver, "driver", "bin/dpdk-driver", "the driver for DPDK's libraries")
	flag.StringVar(&c.before, "before", "", "an earlier router binary, for the part \"before\" to compare with")
	flag.StringVar(&c.pipelineDriver, "pipeline-driver", "bin/dpdk-pipeline", "the pipeline made of DPDK's libraries")
	flag.StringVar(&c.schedDriver, "sched-driver", "bin/dpdk-sched", "the driver for rte_sched")
	flag.StringVar(&c.workloads, "workloads", "", "a regular expression that chooses among the workloads of the parts \"pipeline\" and \"subscribers\"")
	flag.IntVar(&c.rounds, "rounds", 15, "turns for each side; slow parts take a share of these")
	flag.DurationVar(&c.steadyFor, "steady", 130*time.Second, "the length of the part \"steady\"; Go forces a collection after two minutes")
	only := flag.String("only", "memory,pipeline,oneport,subscribers,curves,wire,before,nat,tcp,htb,loss,busy,shaper,steady", "the parts to run")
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
	known := map[string]func() error{
		"memory": c.inMemory, "pipeline": c.pipelines, "oneport": c.onePort, "subscribers": c.subscribers, "curves": c.curves,
		"wire": c.onTheWire, "before": c.againstBefore, "nat": c.throughNAT, "tcp": c.bulkTCP, "htb": c.againstHTB,
		"loss": c.lossRates, "busy": c.besideBusyProcess, "shaper": c.shaper, "steady": c.steady,
	}
	for _, name := range parts {
		if known[name] == nil {
			return fmt.Errorf("there is no part %q", name)
		}
	}
	for _, name := range parts {
		fmt.Fprintln(os.Stderr, "measuring:", name)
		start := time.Now()
		err := known[name]()
		c.print()
		if err != nil {
			return err
		}
		fmt.Fprintf(os.Stderr, "%s took %.0f s\n", name, time.Since(start).Seconds())
	}
	fmt.Printf("Medians of %d interleaved rounds, unless a note says otherwise; above 1, Weir is better. %d × %s, Linux %s, %s, %s kernel.\n",
		c.rounds, len(cpus), host.CPUModel(), host.Release(), runtime.Version(), aqm.Kernel())
	return nil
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
