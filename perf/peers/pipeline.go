package main

import (
	"errors"
	"time"

	"github.com/weir-router/weir/perf/internal/work"
)

func (c *contest) pipelines() (err error) {
	traffic, err := work.NewTraffic()
	if err != nil {
		return err
	}
	pipeline, err := work.NewPipeline(traffic)
	if err != nil {
		return err
	}
	d, err := c.startDriver()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pipeline.Close(), d.close()) }()
	forwarding := func(cpus []int, sources int) turn {
		return func() (float64, error) {
			pps, err := pipeline.Run(cpus, sources, 200*time.Millisecond)
			return pps / 1e6, err
		}
	}
	// The two CPUs of a shared machine are often unequal, so one worker is timed on each.
	eitherCPU := func() (float64, error) {
		a, err1 := forwarding([]int{c.first}, 2)()
		b, err2 := forwarding([]int{c.last}, 2)()
		return (a + b) / 2, errors.Join(err1, err2)
	}
	builds := []string{"rte_fib/32", "rte_fib/64", "rte_fib/256", "rte_lpm/64", "rte_lpm/256"}
	var pipelines []turn
	for _, name := range builds {
		pipelines = append(pipelines, d.turn(name, 20_000_000))
	}
	rates, err := c.interleave(c.rounds, append(pipelines, forwarding([]int{c.last}, 1))...)
	if err != nil {
		return err
	}
	peer := best(rates[:len(builds)])
	c.report("pipeline in memory, against DPDK's libraries", rates[len(builds)], rates[peer], 1)
	c.note("DPDK's fastest pipeline was %s, and it forwarded %.1f%% of its packets.", builds[peer], 100*d.proofs[builds[peer]])
	if rates, err = c.interleave(c.rounds, forwarding([]int{c.first, c.last}, 2), eitherCPU); err != nil {
		return err
	}
	c.report("two workers, against one", rates[0], rates[1], 1.8)
	return nil
}
