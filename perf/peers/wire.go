package main

import (
	"fmt"
	"slices"

	"github.com/weir-router/weir/perf/internal/wire"
)

// onTheWire races Weir, testpmd, the bare loop and Linux under both loads.
func (c *contest) onTheWire() (err error) {
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	dpdk, err := c.fastestTestpmd(&f)
	if err != nil {
		return err
	}
	weir := f.add("Weir", c.weir(c.router))
	bare := f.add("the bare loop", bareLoop)
	f.addLinux()
	if f.err != nil {
		return f.err
	}
	const linuxAt = 3
	race := func(load string, sides []*side, turnOf func(*side) turn) ([][]float64, error) {
		if err := c.choosePriority(dpdk, load, turnOf(dpdk)); err != nil {
			return nil, err
		}
		return c.race(c.rounds, sides, turnOf)
	}

	rates, err := race("the flood", f.sides, c.flooded)
	if err != nil {
		return err
	}
	kernel := f.sides[linuxAt+best(rates[linuxAt:])]
	c.reportRace("60-byte frames from the flood, against `testpmd`", weir, dpdk, 1.05)
	c.reportRace("the same, against a bare Go loop", weir, bare, 0.95)
	c.reportRace("the same, against "+kernel.name, weir, kernel, 0)
	c.reportCPU("CPU time a packet, against `testpmd`", weir, dpdk, 0)
	c.reportCPU("CPU time a packet, against "+kernel.name, weir, kernel, 0)

	if _, err = race("the AF_XDP generator", f.sides[:linuxAt], func(s *side) turn { return c.offer(s, 0, trialTime) }); err == nil {
		c.reportRace("from the AF_XDP generator, against `testpmd`", weir, dpdk, 1.05)
	}
	return err
}

// againstBefore races this build and an earlier one.
func (c *contest) againstBefore() (err error) {
	if c.before == "" {
		return nil
	}
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	f.add("this build", c.weir(c.router))
	f.add("the earlier build", c.weir(c.before))
	if f.err != nil {
		return f.err
	}
	if _, err = c.race(c.rounds, f.sides, c.flooded); err == nil {
		c.reportRace("60-byte frames from the flood, against the earlier build", f.sides[0], f.sides[1], 1)
	}
	return err
}

func (c *contest) shaper() (err error) {
	const mpps = 0.5
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	s := f.add("Weir", c.weir(c.router, "--rate", fmt.Sprint(mpps*60*8, "mbit")))
	if f.err != nil {
		return f.err
	}
	rounds := c.share(2)
	rates, err := c.interleave(rounds, c.offer(s, 2e6*mpps, trialTime), c.flooded(s))
	if err != nil {
		return err
	}
	setting := slices.Repeat([]float64{mpps}, rounds)
	c.report("output at twice the shaped rate, against that rate", rates[0], setting, 0.95)
	c.report("output at full load, against that rate", rates[1], setting, 0.95)
	c.note("The shaper had %d rounds.", rounds)
	return nil
}
