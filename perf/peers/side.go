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

func linux(rps bool) step { return func(s *side) error { return s.rig.UseLinux(rps) } }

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

// noteLimits says how often each side kept up with the load of the last race.
func (c *contest) noteLimits(load string, sides []*side) {
	for _, s := range sides {
		limited := 0
		for _, t := range s.trials {
			if t.GeneratorLimited() {
				limited++
			}
		}
		c.note("In %d of %d trials of %s, %s was the limit.", limited, len(s.trials), s.name, load)
	}
}
