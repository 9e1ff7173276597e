package main

import (
	"errors"
	"slices"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/perf/internal/work"
)

// timed is a turn of f, on whatever thread asks for it.
func timed(items int, f func()) turn {
	return func() (float64, error) {
		start := time.Now()
		f()
		return float64(items) / time.Since(start).Seconds() / 1e6, nil
	}
}

// pinned takes a turn on the forwarder's CPU.
func (c *contest) pinned(t turn) turn {
	return func() (rate float64, err error) {
		failed := wire.OnCPU(c.last, func() { rate, err = t() })
		return rate, errors.Join(err, failed)
	}
}

func (c *contest) rings() (err error) {
	d, err := c.start(c.driver)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	const bursts = 1_000_000
	across := func() (float64, error) {
		start := time.Now()
		err := work.RingTwoCores(2*bursts, c.first, c.last)
		return 2 * bursts * work.RingBurst / time.Since(start).Seconds() / 1e6, err
	}
	for _, row := range []struct {
		work   string
		target float64
		ours   turn
		theirs turn
	}{
		{"ring on one core, against `rte_ring`", 1, c.pinned(timed(8*bursts*work.RingBurst, func() { work.RingOneCore(8 * bursts) })), d.turn("ring1", 8*bursts)},
		{"ring across two cores, against `rte_ring`", 1, across, d.turn("ring2", 2*bursts)},
	} {
		rates, err := c.interleave(c.rounds, row.ours, row.theirs)
		if err != nil {
			return err
		}
		c.report(row.work, rates[0], rates[1], row.target)
	}
	return nil
}

// curves compares the curves at one average, and then each where the overload takes it.
// The extremes of so many sides magnify noise, so the turns are short and many, on one thread.
func (c *contest) curves() error {
	const bursts = 4000
	for _, held := range []bool{true, false} {
		var names []aqm.Algorithm
		var sides []turn
		for _, info := range aqm.Algorithms() {
			if !info.HasCurve() {
				continue
			}
			d, err := work.NewDecision(info.Name)
			if err != nil {
				return err
			}
			run := map[bool]func(int){true: d.Hold, false: d.Run}[held]
			names, sides = append(names, info.Name), append(sides, timed(bursts*work.Burst, func() { run(bursts) }))
		}
		var rates [][]float64
		var err error
		failed := wire.OnCPU(c.last, func() { rates, err = c.interleave(50*c.rounds, sides...) })
		if err = errors.Join(err, failed); err != nil {
			return err
		}
		shares := standings(rates)
		fastest, slowest := floats.MaxIdx(shares), floats.MinIdx(shares)
		slow := 0
		for _, share := range shares {
			if share < 0.95*shares[fastest] {
				slow++
			}
		}
		where := map[bool]string{true: "at one average", false: "under the overload"}[held]
		c.report("slowest curve against fastest, "+where, rates[slowest], rates[fastest], 0.95)
		c.note("Of %d curves %s, %d were over 5%% slower than %s.", len(names), where, slow, names[fastest])
		if !held {
			c.report("red-le as a custom curve, against the built-in", rates[slices.Index(names, aqm.Custom)], rates[slices.Index(names, "red-le")], 0.95)
		}
	}
	return nil
}
