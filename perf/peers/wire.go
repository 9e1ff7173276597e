package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/perf/internal/wire"
)

const trialTime = 500 * time.Millisecond

// side is a forwarder in a rig of its own.
type side struct {
	name    string
	rig     *wire.Rig
	during  func(trial func() error) error // lets it run for a trial
	stop    func() error
	limited int // trials in which the generator was the limit
}

func (c *contest) newSide(name string, start func(*side) error) (_ *side, err error) {
	s := &side{name: name, during: func(trial func() error) error { return trial() }, stop: func() error { return nil }}
	if s.rig, err = wire.InNamespaces(); err != nil {
		return nil, err
	}
	if err := start(s); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", name, err), s.close())
	}
	return s, nil
}

func (s *side) close() error { return errors.Join(s.stop(), s.rig.Close()) }

// offer is a turn under the AF_XDP generator.
func (c *contest) offer(s *side, pps float64, over time.Duration) turn {
	return s.turn(func() (wire.Trial, error) { return s.rig.Try(c.ctx, wire.Offer{Mix: wire.Small, PPS: pps, For: over}) })
}

// flood is a turn under the heaviest load that one core can make.
func (c *contest) flood(s *side, over time.Duration) turn {
	return s.turn(func() (wire.Trial, error) {
		t, err := s.rig.Flood(c.ctx, over)
		if !errors.Is(err, wire.ErrNoFlood) {
			return t, err
		}
		c.note("The AF_XDP generator stood in for the flood: %v.", err)
		return s.rig.Try(c.ctx, wire.Offer{Mix: wire.Small, For: over})
	})
}

func (s *side) turn(load func() (wire.Trial, error)) turn {
	return func() (rate float64, err error) {
		err = s.during(func() error {
			t, err := load()
			if rate = t.PPS / 1e6; t.GeneratorLimited() {
				s.limited++
			}
			return err
		})
		return rate, err
	}
}

func (c *contest) weir(router **lab.Router, flags ...string) func(*side) error {
	return func(s *side) (err error) {
		if *router, err = s.rig.StartWeir(c.ctx, c.router, flags...); err == nil {
			s.stop = (*router).Stop
		}
		return err
	}
}

func bareLoop(s *side) error {
	loop, err := s.rig.NewBareLoop()
	if err == nil {
		s.during, s.stop = loop.While, loop.Close
	}
	return err
}

// choose tries a peer's settings in turn, and keeps the fastest running.
func (c *contest) choose(settings map[string]func(*side) error) (winner *side, err error) {
	var sides []*side
	var turns []turn
	defer func() {
		for _, s := range sides {
			if s != winner {
				err = errors.Join(err, s.close())
			}
		}
	}()
	for name, start := range settings {
		s, err := c.newSide(name, start)
		if errors.Is(err, errUnsupported) {
			c.note("%s: %v.", name, errUnsupported)
			continue
		} else if err != nil {
			return nil, err
		}
		sides, turns = append(sides, s), append(turns, c.flood(s, trialTime))
	}
	if len(sides) == 1 {
		return sides[0], nil
	}
	rates, err := c.interleave(5, turns...)
	if err != nil {
		return nil, err
	}
	for i, s := range sides {
		fmt.Fprintf(os.Stderr, "  %s: %.2f Mpps\n", s.name, median(rates[i]))
	}
	return sides[best(rates)], nil
}

func (c *contest) onTheWire() (err error) {
	type settings = map[string]func(*side) error
	folder, err := os.MkdirTemp("", "weir-peers")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	preload, err := c.buildPreload(folder)
	if err != nil {
		return err
	}
	dpdk := settings{}
	for _, device := range []string{"", ",busy_budget=0", ",busy_budget=0,shared_umem=1"} {
		for _, burst := range []int{32, 64, 256} {
			dpdk[fmt.Sprintf("testpmd, burst=%d%s", burst, device)] = c.testpmd(preload, device, burst)
		}
	}
	var sides []*side
	for _, options := range []settings{
		{"Weir": c.weir(new(*lab.Router))}, dpdk, {"the bare loop": bareLoop},
		{"Linux on the generator's core": func(s *side) error { return s.rig.UseLinux(false) }, "Linux with RPS": func(s *side) error { return s.rig.UseLinux(true) }},
	} {
		s, failed := c.choose(options)
		if failed != nil {
			return failed
		}
		defer func() { err = errors.Join(err, s.close()) }()
		sides = append(sides, s)
	}
	rates, err := c.race("the flood", sides, func(s *side) turn { return c.flood(s, trialTime) })
	if err != nil {
		return err
	}
	c.report("60-byte frames over veth, against testpmd", rates[0], rates[1], 1.1)
	c.report("the same, against a bare Go loop", rates[0], rates[2], 0.95)
	c.report("the same, against Linux with tbf (measures the load when Linux keeps up)", rates[0], rates[3], 0)
	rates, err = c.race("the AF_XDP generator", sides[:3], func(s *side) turn { return c.offer(s, 0, trialTime) })
	if err == nil {
		c.report("from the AF_XDP generator, against testpmd", rates[0], rates[1], 0)
		c.report("the same, against a bare Go loop", rates[0], rates[2], 0)
	}
	return err
}

// race interleaves sides under a load, and notes how often each kept up with it.
func (c *contest) race(load string, sides []*side, turnOf func(*side) turn) ([][]float64, error) {
	turns := make([]turn, len(sides))
	for i, s := range sides {
		s.limited, turns[i] = 0, turnOf(s)
	}
	rates, err := c.interleave(c.rounds, turns...)
	for _, s := range sides {
		c.note("In %d of %d trials of %s, %s was the limit.", s.limited, c.rounds+1, s.name, load)
	}
	return rates, err
}

func (c *contest) shaper() (err error) {
	const mpps = 0.5
	s, err := c.newSide("Weir", c.weir(new(*lab.Router), "--rate", fmt.Sprint(mpps*60*8, "mbit")))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	rates, err := c.interleave(c.rounds, c.offer(s, 2e6*mpps, trialTime), c.flood(s, trialTime))
	if err == nil {
		setting := slices.Repeat([]float64{mpps}, c.rounds)
		c.report("output at twice the shaped rate, against that rate", rates[0], setting, 0.95)
		c.report("output at full load, against that rate", rates[1], setting, 0.95)
	}
	return err
}

// steady runs a minute at full load, with the runtime reporting each collection.
func (c *contest) steady() (err error) {
	var router *lab.Router
	if err := os.Setenv("GODEBUG", "gctrace=1"); err != nil {
		return err
	}
	s, err := c.newSide("Weir", c.weir(&router))
	if err = errors.Join(err, os.Unsetenv("GODEBUG")); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.close()) }()
	time.Sleep(200 * time.Millisecond) // for a collection that start-up began
	before := strings.Count(router.Output(), "gc ")
	rate, err := c.flood(s, time.Minute)()
	collections, resident := strings.Count(router.Output(), "gc ")-before, router.Memory("VmHWM")
	state, failed := router.Status()
	c.note("A minute at %.2f Mpps caused %d garbage collections (target 0); resident memory peaked %d MB above the frame pool of %d MB (target 64).",
		rate, collections, (resident-state.PoolBytes)>>20, state.PoolBytes>>20)
	return errors.Join(err, failed)
}
