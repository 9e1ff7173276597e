package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/weir-router/weir/perf/internal/work"
)

const (
	circuitsTurn = 100 * time.Millisecond
	nodes        = 16

	// A side holds plans that bind if it delivers this much of their sum.
	held = 0.97
)

// subscribers measures circuits in memory.
func (c *contest) subscribers() error {
	chosen, err := regexp.Compile(c.workloads)
	if err != nil {
		return fmt.Errorf("-workloads: %w", err)
	}
	for _, w := range []struct {
		name string
		run  func(*work.Frames) error
	}{
		{"red-4096", func(f *work.Frames) error { return c.againstSched(f, 4096) }},
		{"red-100000", func(f *work.Frames) error { return c.againstSched(f, 100_000) }},
		{"cake", c.cakeCircuits}, {"idle", c.idleCircuits}, {"workers", c.oneNode},
		{"files", func(*work.Frames) error { return c.loading() }},
	} {
		if err == nil && chosen.MatchString(w.name) {
			var frames work.Frames
			err = w.run(&frames)
			err = errors.Join(err, frames.Close())
		}
	}
	c.note("Circuits are measured in memory, with no NIC, in %d rounds. Only delivered packets count.", c.share(3))
	return err
}

// scheduler runs circuits once.
type scheduler func(work.Circuits) (work.Outcome, error)

func weirOn(frames *work.Frames, cpus ...int) scheduler {
	return func(w work.Circuits) (work.Outcome, error) { return w.Run(frames, cpus, circuitsTurn) }
}

// slack is a turn with plans that do not bind.
func (s scheduler) slack(w work.Circuits) turn {
	return func() (float64, error) {
		o, err := s(w)
		if err == nil && o.Sent < 0.99 {
			err = fmt.Errorf("with slack plans, a scheduler %v", o)
		}
		return o.Delivered() / 1e6, err
	}
}

// binding is a turn that finds the highest sum of plans that a scheduler holds. It lowers
// the plans until it does, from a little above where its last turn ended. A step is at most
// a fifth: one stalled run could otherwise lower them so far that the random arrivals no
// longer keep every circuit busy, and no lower sum is held either.
func (s scheduler) binding(w work.Circuits) turn {
	w.Plans = 25e6
	return func() (float64, error) {
		for missed := false; w.Plans > 1e5; {
			o, err := s(w)
			switch got := o.Delivered(); {
			case err != nil:
				return 0, err
			case got > 1.5*w.Plans:
				return 0, fmt.Errorf("a scheduler delivered %.0f packets a second, where the plans allow %.0f", got, w.Plans)
			case got < held*w.Plans:
				missed, w.Plans = true, min(max(got, 0.8*w.Plans), 0.95*w.Plans)
			case missed || w.Plans > 30e6: // the port has room for no more
				got, w.Plans = min(got, w.Plans), w.Plans*1.06
				return got / 1e6, nil
			default:
				w.Plans *= 1.06
			}
		}
		return 0, fmt.Errorf("a scheduler held no plans for %d circuits", w.Busy)
	}
}

// schedBuild is a way to use rte_sched. Its class 0 has one queue, and class 12 four.
type schedBuild struct{ burst, subports, class int }

func (b schedBuild) String() string {
	return fmt.Sprintf("bursts of %d, %d subports and class %d", b.burst, b.subports, b.class)
}

func (b schedBuild) of(d *driver) scheduler {
	return func(w work.Circuits) (o work.Outcome, err error) {
		err = d.ask(fmt.Sprint("run ", circuitsTurn.Milliseconds(), w.Busy, int(w.Plans), b.burst, b.subports, b.class), &o.PPS, &o.Sent, &o.Dropped)
		return o, err
	}
}

// fastestSched tries each choice in turn, and keeps it if it is faster.
func (c *contest) fastestSched(d *driver, w work.Circuits) (schedBuild, error) {
	b := schedBuild{240, 1, 0}
	for _, choose := range []func(*schedBuild){
		func(b *schedBuild) { b.burst = 60 }, func(b *schedBuild) { b.subports = nodes }, func(b *schedBuild) { b.class = 12 },
	} {
		other := b
		choose(&other)
		delivered := func(b schedBuild) turn {
			return func() (float64, error) {
				o, err := b.of(d)(w)
				return o.Delivered(), err
			}
		}
		rates, err := c.interleave(1, delivered(b), delivered(other))
		if err != nil {
			return b, err
		}
		b = []schedBuild{b, other}[best(rates)]
	}
	return b, nil
}

func (c *contest) againstSched(frames *work.Frames, circuits int) (err error) {
	d, err := c.start(c.schedDriver)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	for _, plans := range []struct {
		name  string
		sum   float64 // while rte_sched is tuned
		turns func(scheduler, work.Circuits) turn
	}{{"slack", 0, scheduler.slack}, {"binding", 25e6, scheduler.binding}} {
		w := work.Circuits{Busy: circuits, Nodes: nodes, Plans: plans.sum}
		b, err := c.fastestSched(d, w)
		if err != nil {
			return err
		}
		rates, err := c.interleave(c.share(3), plans.turns(weirOn(frames, c.last), w), plans.turns(b.of(d), w))
		if err != nil {
			return err
		}
		title := fmt.Sprintf("RED in %d circuits, plans %s", circuits, plans.name)
		c.report(title+", against rte_sched", rates[0], rates[1], 1.5)
		c.note("%s: rte_sched was fastest with %v.", title, b)
	}
	return nil
}

// bound adds a row whose target is a figure, and not a peer.
func (c *contest) bound(work, unit string, figures []float64, relation string, target float64) {
	got := median(figures)
	g := goal{fmt.Sprint(relation, " ", target), map[string]bool{"≥": got >= target, "≤": got <= target}[relation]}
	c.rows = append(c.rows, []string{
		work, fmt.Sprintf("%.4g %s", got, unit), "", "", "", fmt.Sprintf("%.3g–%.3g", slices.Min(figures), slices.Max(figures)), g.text, g.verdict(),
	})
}

func (c *contest) cakeCircuits(frames *work.Frames) error {
	w := work.Circuits{Busy: 1000, Nodes: nodes, Cake: true}
	rates, err := c.interleave(c.share(3), weirOn(frames, c.last).slack(w), weirOn(frames, c.last).binding(w))
	if err == nil {
		c.bound("CAKE in 1000 circuits, plans slack", "M/s", rates[0], "≥", 5)
		c.bound("CAKE in 1000 circuits, plans binding", "M/s", rates[1], "≥", 5)
	}
	return err
}

func (c *contest) idleCircuits(frames *work.Frames) error {
	weir := weirOn(frames, c.last)
	rates, err := c.interleave(c.share(3), weir.slack(work.Circuits{Busy: 1000, Idle: 99_000, Nodes: nodes}), weir.slack(work.Circuits{Busy: 1000, Nodes: nodes}))
	if err == nil {
		c.report("1000 busy circuits beside 99,000 idle ones, against alone", rates[0], rates[1], 0.95)
	}
	return err
}

// oneNode is onePort with circuits. What the owner cannot take from the other worker is dropped.
func (c *contest) oneNode(frames *work.Frames) error {
	on := func(cpus ...int) (float64, error) {
		o, err := weirOn(frames, cpus...)(work.Circuits{Busy: 4096, Nodes: 1, TransmitCost: work.TransmitCost})
		return o.Delivered() / 1e6, err
	}
	rates, err := c.interleave(c.share(3),
		func() (float64, error) { return on(c.first, c.last) },
		func() (float64, error) {
			a, err1 := on(c.first)
			b, err2 := on(c.last)
			return (a + b) / 2, errors.Join(err1, err2)
		})
	if err == nil {
		c.report("4096 circuits under one node, plans slack, two workers against one", rates[0], rates[1], 1.5)
	}
	return err
}
