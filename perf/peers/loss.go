package main

import (
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"gonum.org/v1/gonum/stat"

	"github.com/weir-router/weir/perf/internal/wire"
)

// easyPPS is a load that any of the forwarders carries, so that loss comes of stalls.
const easyPPS = 0.4e6

// lossRates searches for the highest rates with no loss and with 0.5%.
func (c *contest) lossRates() (err error) {
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	f.add("Weir", c.weir(c.router))
	f.addLinux()
	if f.err != nil {
		return f.err
	}
	for _, mix := range []wire.Mix{wire.Small, wire.IMIX} {
		zero, partial := make([][]float64, len(f.sides)), make([][]float64, len(f.sides))
		for range c.share(5) {
			searches, err := c.search(f.sides, mix)
			if err != nil {
				return err
			}
			for i, s := range searches {
				zero[i] = append(zero[i], s.Rate(wire.ZeroLoss)/1e6)
				partial[i] = append(partial[i], s.Rate(wire.PartialLoss)/1e6)
			}
		}
		peer := 1 + best(zero[1:])
		c.report(fmt.Sprintf("zero-loss rate, frames %s, against %s", mix.Name, f.sides[peer].name), zero[0], zero[peer], 0.95)
		peer = 1 + best(partial[1:])
		c.report("the same at 0.5% loss, against "+f.sides[peer].name, partial[0], partial[peer], 0)
	}
	c.note("Each rate is the median of %d searches, in trials of %v.", c.share(5), trialTime)
	return nil
}

// search makes one search of each side, with their trials interleaved.
func (c *contest) search(sides []*side, mix wire.Mix) (searches []*wire.Search, err error) {
	for _, s := range sides {
		try := func(pps float64) (wire.Trial, error) {
			return s.rig.Try(c.ctx, wire.Offer{Mix: mix, PPS: pps, For: trialTime})
		}
		full, err := try(0)
		if err != nil {
			return nil, err
		}
		searches = append(searches, &wire.Search{Try: try, Full: full, Repeats: 3})
	}
	return searches, wire.Interleave(searches...)
}

// besideBusyProcess measures loss while another process wants all of the forwarder's CPU.
func (c *contest) besideBusyProcess() (err error) {
	// A trial spans the second over which the kernel throttles a real-time thread.
	const trial, target = 2 * time.Second, 0.001
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	weir := f.add("Weir", c.weir(c.router))
	peer := f.add("Linux with RPS", linux(true))
	if f.err != nil {
		return f.err
	}
	rounds := c.share(3)
	_, err = c.race(rounds, f.sides, func(s *side) turn { return whileBusy(s, trial, c.offer(s, easyPPS, trial)) })
	if err != nil {
		return err
	}
	// A median would hide the trials that lost most.
	ours, theirs := weir.each(wire.Trial.Loss), peer.each(wire.Trial.Loss)
	g := goal{text: "under " + percent(target), missed: stat.Mean(ours, nil) >= target}
	c.add([]string{"Work", "Weir", "Peer", "Target"}, fmt.Sprintf("loss at %g Mpps beside a busy process, against %s", easyPPS/1e6, peer.name),
		percent(stat.Mean(ours, nil)), percent(stat.Mean(theirs, nil)), g.String())
	c.note("Loss is the mean of %d trials of %v. The worst lost %s in Weir and %s in Linux.", rounds, trial, percent(slices.Max(ours)), percent(slices.Max(theirs)))
	return nil
}

// whileBusy takes a turn of the given length with a process spinning on the forwarder's CPU.
func whileBusy(s *side, length time.Duration, t turn) turn {
	return func() (rate float64, err error) {
		seconds := int(length.Seconds()) + 2
		busy, err := s.rig.Hub.Launch(exec.Command("sh", "-c", fmt.Sprintf("ulimit -t %d; while :; do :; done", seconds)))
		if err != nil {
			return 0, err
		}
		var cpu unix.CPUSet
		cpu.Set(s.rig.ForwarderCPU)
		err = unix.SchedSetaffinity(busy.Pid, &cpu)
		if err == nil {
			rate, err = t()
		}
		err = errors.Join(err, busy.Kill()) // which fails if it ended early
		<-busy.Exited
		return rate, err
	}
}
