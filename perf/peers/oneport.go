package main

import (
	"errors"
	"time"

	"github.com/weir-router/weir/perf/internal/work"
)

// onePort shows whether a second worker helps one direction through one shaped port.
func (c *contest) onePort() error {
	on := func(cpus ...int) (float64, error) {
		pps, err := work.OnePort(cpus, 200*time.Millisecond)
		return pps / 1e6, err
	}
	rates, err := c.interleave(c.rounds,
		func() (float64, error) { return on(c.first, c.last) },
		func() (float64, error) { // on each CPU, since those of a shared machine are often unequal
			a, err1 := on(c.first)
			b, err2 := on(c.last)
			return (a + b) / 2, errors.Join(err1, err2)
		})
	if err != nil {
		return err
	}
	c.report("one direction through one shaped port, two workers against one", rates[0], rates[1], 1.6)
	return nil
}
