package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/perf/internal/wire"
)

const trialTime = 500 * time.Millisecond

// side is a forwarder in a rig of its own.
type side struct {
	name   string
	rig    *wire.Rig
	during func(trial func() error) error // lets it run for a trial
	stop   func() error
	router *lab.Router // if it is Weir
	thread int         // if it is testpmd, the one that forwards
	trials []wire.Trial
}

// step is part of setting a side up.
type step func(*side) error

// field is the sides of one part.
type field struct {
	newRig func() (*wire.Rig, error)
	sides  []*side
	err    error // after the first, nothing is added
}

// add sets up a side in a new rig. The caller checks f.err before using it.
func (f *field) add(name string, steps ...step) *side {
	if f.err != nil {
		return nil
	}
	s := &side{name: name, during: func(trial func() error) error { return trial() }, stop: func() error { return nil }}
	s.rig, f.err = f.newRig()
	if f.err != nil {
		return nil
	}
	f.sides = append(f.sides, s)
	for _, step := range steps {
		if err := step(s); err != nil {
			f.err = fmt.Errorf("%s: %w", name, err)
			return nil
		}
	}
	return s
}

// addLinux adds Linux with tbf in both of its settings.
func (f *field) addLinux(steps ...step) {
	f.add("Linux on the sender's core", slices.Concat(steps, []step{linux(false)})...)
	f.add("Linux with RPS", slices.Concat(steps, []step{linux(true)})...)
}

// check takes a step on each side after a race.
func (f *field) check(step step) error {
	for _, s := range f.sides {
		if err := step(s); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
	}
	return nil
}

// remove closes a side.
func (f *field) remove(s *side) error {
	f.sides = slices.DeleteFunc(f.sides, func(other *side) bool { return other == s })
	return errors.Join(s.stop(), s.rig.Close())
}

// close closes every side, and adds what fails to *err.
func (f *field) close(err *error) {
	for len(f.sides) > 0 {
		*err = errors.Join(*err, f.remove(f.sides[0]))
	}
}

func (c *contest) weir(binary string, flags ...string) step {
	return func(s *side) (err error) {
		s.router, err = s.rig.StartWeir(c.ctx, binary, flags...)
		if err == nil {
			s.stop = s.router.Stop
		}
		return err
	}
}

// weirWith starts Weir on its default settings, but for the worker's CPU and some flags.
func (c *contest) weirWith(flags ...string) step {
	return func(s *side) (err error) {
		s.router, err = s.rig.Hub.StartRouter(c.ctx, c.router, "", append([]string{wire.In, wire.Out, "--cpus", fmt.Sprint(s.rig.ForwarderCPU)}, flags...)...)
		if err == nil {
			s.stop = s.router.Stop
		}
		return err
	}
}

func linux(rps bool) step { return func(s *side) error { return s.rig.UseLinux(wire.Unreached, rps) } }

func bareLoop(s *side) error {
	loop, err := s.rig.NewBareLoop()
	if err == nil {
		s.during, s.stop = loop.While, loop.Close
	}
	return err
}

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
	return func() (float64, error) {
		var t wire.Trial
		err := s.during(func() (err error) {
			t, err = load()
			return err
		})
		s.trials = append(s.trials, t)
		return t.PPS / 1e6, err
	}
}

// race interleaves sides, and leaves in each the trials that counted.
func (c *contest) race(rounds int, sides []*side, turnOf func(*side) turn) ([][]float64, error) {
	turns := make([]turn, len(sides))
	for i, s := range sides {
		turns[i] = turnOf(s)
	}
	rates, err := c.interleave(rounds, turns...)
	for _, s := range sides {
		s.trials = s.trials[max(len(s.trials)-rounds, 0):]
	}
	return rates, err
}

// flooded is the usual turn of a race.
func (c *contest) flooded(s *side) turn { return c.flood(s, trialTime) }

// each returns a figure for each trial of the last race.
func (s *side) each(figure func(wire.Trial) float64) (figures []float64) {
	for _, t := range s.trials {
		figures = append(figures, figure(t))
	}
	return figures
}

// keptUp reports whether a side kept up with the load in most trials of the last race.
func (s *side) keptUp() bool {
	behind := slices.DeleteFunc(slices.Clone(s.trials), wire.Trial.GeneratorLimited)
	return 2*len(behind) < len(s.trials)
}

// reportRace adds a row of two sides' packets a second in the last race. Where the peer kept up,
// its figure is the load's, and the row cannot meet a target. Where both did, it has none to miss.
func (c *contest) reportRace(work string, ours, peer *side, target float64) {
	mpps := func(t wire.Trial) float64 { return t.PPS / 1e6 }
	ratio := ratios(ours.each(mpps), peer.each(mpps))
	g := atLeast(ratio, target)
	if peer.keptUp() && (ours.keptUp() || !g.missed) {
		g = goal{text: "measures the load"}
	}
	c.row(work, "M/s", ours.each(mpps), peer.each(mpps), ratio, g)
}

// reportCPU adds a row of their CPU time for each packet, its sending and counting included.
func (c *contest) reportCPU(work string, ours, peer *side, target float64) {
	microseconds := func(t wire.Trial) float64 { return 1e6 * t.CPUSeconds / float64(t.Received) }
	ratio := ratios(peer.each(microseconds), ours.each(microseconds))
	c.row(work, "µs", ours.each(microseconds), peer.each(microseconds), ratio, atLeast(ratio, target))
}
