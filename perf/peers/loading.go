package main

import (
	"errors"
	"os"

	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/perf/internal/work"
)

// loadings is each figure of some loadings.
type loadings struct{ load, reload, bytes, pause, quietPause []float64 }

func (c *contest) load(circuits, rounds int) (all loadings, err error) {
	folder, err := os.MkdirTemp("", "weir-peers")
	if err != nil {
		return all, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	files, err := work.WriteFiles(folder, circuits)
	if err != nil {
		return all, err
	}
	for range rounds {
		l, err := files.Load(c.last)
		if err = errors.Join(err, c.ctx.Err()); err != nil {
			return all, err
		}
		if !l.RealTime {
			c.note("The worker had no real-time priority during the reloads.")
		}
		all.load, all.reload = append(all.load, l.Load.Seconds()), append(all.reload, l.Reload.Seconds())
		all.bytes = append(all.bytes, float64(l.Bytes)/float64(circuits))
		all.pause, all.quietPause = append(all.pause, 1e3*l.Pause.Seconds()), append(all.quietPause, 1e3*l.QuietPause.Seconds())
	}
	return all, nil
}

// footprint gives the memory of the router's process with 100,000 circuits.
func (c *contest) footprint() (err error) {
	folder, err := os.MkdirTemp("", "weir-peers")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	files, err := work.WriteFiles(folder, 100_000)
	if err != nil {
		return err
	}
	var megabytes []float64
	for range c.share(5) {
		f := field{newRig: wire.ForTCP}
		s := f.add("Weir", c.weir(c.router, append(files.Flags(), "--subscriber-port", wire.Out, "--rate", "1gbit", "--aqm", "cake")...))
		if err = f.err; err == nil {
			megabytes = append(megabytes, float64(s.router.Memory("VmHWM")>>20))
		}
		if f.close(&err); err != nil {
			return err
		}
	}
	c.bound("the router's peak memory as it starts with 100,000 circuits under `cake`, on two ports of 1 Gbit/s", "MB", megabytes, 380)
	return nil
}

func (c *contest) loading() error {
	some, err := c.load(100_000, c.share(5))
	if err != nil {
		return err
	}
	c.bound("an idle circuit, both ways, of 100,000", "B", some.bytes, 1000)
	c.bound("loading 100,000 circuits", "s", some.load, 2)
	c.bound("reloading them under load, all changed", "s", some.reload, 2)
	c.bound("the worker's longest pause meanwhile", "ms", some.pause, 1)
	c.note("In a second with no reload, the worker's longest pause was %.2f ms.", median(some.quietPause))

	million, err := c.load(1_000_000, 1)
	if err != nil {
		return err
	}
	c.bound("a million circuits against 100,000: loading", "times", []float64{million.load[0] / median(some.load)}, 12)
	c.bound("a million circuits against 100,000: reloading", "times", []float64{million.reload[0] / median(some.reload)}, 12)
	c.bound("a million circuits against 100,000: memory", "times", []float64{10 * million.bytes[0] / median(some.bytes)}, 12)
	c.note("A million circuits, in one round, loaded in %.1f s and reloaded in %.1f s, with a longest pause of %.2f ms.", million.load[0], million.reload[0], million.pause[0])
	return nil
}
