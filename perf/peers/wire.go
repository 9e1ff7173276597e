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
	f.add("the bare loop", bareLoop)
	f.addLinux()
	if f.err != nil {
		return f.err
	}
	const testpmdAt, weirAt, bareAt, linuxAt = 0, 1, 2, 3
	race := func(load string, sides []*side, turnOf func(*side) turn) ([][]float64, error) {
		if err := c.choosePriority(dpdk, load, turnOf(dpdk)); err != nil {
			return nil, err
		}
		defer c.noteLimits(load, sides)
		return c.race(c.rounds, sides, turnOf)
	}

	rates, err := race("the flood", f.sides, c.flooded)
	if err != nil {
		return err
	}
	c.report("60-byte frames over veth, against testpmd", rates[weirAt], rates[testpmdAt], 1.05)
	c.report("the same, against a bare Go loop", rates[weirAt], rates[bareAt], 0.95)
	c.report("the same, against Linux with tbf (measures the load when Linux keeps up)", rates[weirAt], rates[linuxAt+best(rates[linuxAt:])], 0)
	for _, peer := range append([]*side{dpdk}, f.sides[linuxAt:]...) {
		ours, theirs := weir.each(cpuNanoseconds), peer.each(cpuNanoseconds)
		c.row("CPU time a packet over both cores, against "+peer.name, "ns", ours, theirs, ratios(theirs, ours), goal{})
	}

	rates, err = race("the AF_XDP generator", f.sides[:linuxAt], func(s *side) turn { return c.offer(s, 0, trialTime) })
	if err != nil {
		return err
	}
	c.report("from the AF_XDP generator, against testpmd", rates[weirAt], rates[testpmdAt], 1.05)
	c.report("the same, against a bare Go loop", rates[weirAt], rates[bareAt], 0)
	return nil
}

// cpuNanoseconds is the cost of each packet that arrived, its sending and counting included.
func cpuNanoseconds(t wire.Trial) float64 { return 1e9 * t.CPUSeconds / float64(t.Received) }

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
	rates, err := c.race(c.rounds, f.sides, c.flooded)
	if err != nil {
		return err
	}
	c.report("60-byte frames over veth, against the earlier build", rates[0], rates[1], 1)
	c.noteLimits("the flood", f.sides)
	return nil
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
