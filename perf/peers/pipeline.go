package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/perf/internal/work"
)

// A side's turn in a round, and a build's turn while DPDK's fastest is sought.
const pipelineTurn, tuningTurn = 50 * time.Millisecond, 8 * time.Millisecond

// build is a way to make the pipeline of DPDK's libraries.
type build struct{ burst, lookup, vector, prefetch, complete int }

var lookups = []string{"rte_fib's vector look-up", "rte_fib's scalar look-up", "rte_lpm"}

func (b build) String() string {
	return fmt.Sprintf("bursts of %d, %s, %s checks%s", b.burst, lookups[b.lookup], []string{"scalar", "vector"}[b.vector], []string{"", ", prefetching"}[b.prefetch])
}

func builds(w work.Workload, complete int) (all []build) {
	bursts := []int{32, 64, 128, 256}
	if w.Batch > 0 {
		bursts = []int{w.Batch}
	}
	for _, burst := range bursts {
		for lookup := range lookups {
			for choices := range 4 {
				all = append(all, build{burst, lookup, choices & 1, choices >> 1, complete})
			}
		}
	}
	return all
}

// pipelines is the two sides of the pipeline's rows.
type pipelines struct {
	*contest
	weir         *work.Pipeline
	dpdk         *driver
	ours, theirs work.Outcome // the latest
}

func (c *contest) pipelines() (err error) {
	chosen, err := regexp.Compile(c.workloads)
	if err != nil {
		return fmt.Errorf("-workloads: %w", err)
	}
	p := &pipelines{contest: c}
	if p.weir, err = work.NewPipeline(); err != nil {
		return err
	}
	if p.dpdk, err = c.start(c.pipelineDriver); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.weir.Close(), p.dpdk.close()) }()
	routes := []byte("routes\n")
	for _, prefix := range slices.Concat(p.weir.Prefixes4, p.weir.Prefixes6) {
		address := prefix.Addr().As16()
		routes = append(append(routes, address[:]...), byte(prefix.Bits()))
	}
	err = p.dpdk.ask(string(routes))
	c.note("The pipeline had %d rounds against DPDK.", 2*c.rounds)
	for _, w := range work.Workloads {
		if err == nil && chosen.MatchString(w.Name) {
			err = p.againstDPDK(w)
		}
	}
	if err == nil && chosen.MatchString("workers") {
		err = p.twoWorkers()
	}
	return err
}

func (p *pipelines) weirTurn(w work.Workload, sources int, cpus ...int) turn {
	return func() (_ float64, err error) {
		p.ours, err = p.weir.Run(w, cpus, sources, pipelineTurn)
		return p.ours.PPS / 1e6, err
	}
}

func (p *pipelines) dpdkTurn(w work.Workload, b build, over time.Duration) turn {
	return func() (float64, error) {
		o := &p.theirs
		err := p.dpdk.ask(fmt.Sprint("run ", over.Milliseconds(), b.burst, b.lookup, b.vector, b.prefetch, b.complete), &o.PPS, &o.Sent, &o.Dropped, &o.Marked)
		if err == nil && over == pipelineTurn {
			err = w.Check(*o)
		}
		if err != nil {
			return 0, fmt.Errorf("DPDK with %v: %w", b, err)
		}
		return o.PPS / 1e6, nil
	}
}

func (p *pipelines) againstDPDK(w work.Workload) error {
	load, err := binary.Append([]byte("load\n"), binary.NativeEndian, struct {
		heads    [work.Flows]work.Head
		settings [5]bool
	}{*p.weir.Heads(w), [...]bool{w.RPF, w.ECMP, w.OnLink, w.Overload, w.ECN}})
	if err = errors.Join(err, p.dpdk.ask(string(load))); err != nil {
		return err
	}
	bare, err1 := p.tune(w, 0)
	complete, err2 := p.tune(w, 1)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	rates, err := p.interleave(2*p.rounds, p.weirTurn(w, 1, p.last), p.dpdkTurn(w, complete, pipelineTurn), p.dpdkTurn(w, bare, pipelineTurn))
	if err != nil {
		return err
	}
	target := 0.9
	if w.Batch > 0 {
		target = 0.85
	}
	p.report(w.Title, rates[0], rates[2], target)
	ratio := ratios(rates[0], rates[1])
	p.add([]string{"Work", "The complete peer", "Weir's ratio to it", "Quartiles"}, w.Title, figure(median(rates[1]), "M/s"), fmt.Sprintf("%.2f", median(ratio)), quartiles(ratio))
	fmt.Fprintf(os.Stderr, "  %s: Weir %v. Bare DPDK, fastest with %v, %v.\n", w.Title, p.ours, bare, p.theirs)
	return nil
}

// tune finds DPDK's fastest build in heats, each of which keeps the best quarter.
func (p *pipelines) tune(w work.Workload, complete int) (build, error) {
	left := builds(w, complete)
	for rounds := 2; len(left) > 1; rounds *= 3 {
		var sides []turn
		for _, b := range left {
			sides = append(sides, p.dpdkTurn(w, b, tuningTurn))
		}
		rates, err := p.interleave(min(rounds, p.rounds), sides...)
		if err != nil {
			return build{}, err
		}
		order := make([]int, len(left))
		floats.Argsort(standings(rates), order)
		var kept []build
		for _, i := range order[len(order)*3/4:] {
			kept = append(kept, left[i])
		}
		left = kept
	}
	return left[0], nil
}

func (p *pipelines) twoWorkers() error {
	// The two CPUs of a shared machine are often unequal, so one worker is timed on each.
	eitherCPU := func() (float64, error) {
		a, err1 := p.weirTurn(work.Gateway, 2, p.first)()
		b, err2 := p.weirTurn(work.Gateway, 2, p.last)()
		return (a + b) / 2, errors.Join(err1, err2)
	}
	rates, err := p.interleave(p.rounds, p.weirTurn(work.Gateway, 2, p.first, p.last), eitherCPU)
	if err == nil {
		p.report("two workers in two directions, against one", rates[0], rates[1], 1.8)
	}
	return err
}
