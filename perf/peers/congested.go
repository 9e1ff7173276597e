package main

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/perf/internal/work"
)

// A scheduler's turn is short, since a shared machine's speed drifts by the second. Before it the
// scheduler gets its memory back into the caches.
const congestedTurn, rewarming = 60 * time.Millisecond, 30 * time.Millisecond

// scheduler is Weir's engine or rte_sched, with its queues full. It runs only when it is called.
type scheduler interface {
	Run(over time.Duration) (pps float64, err error)
	Audit(packets int) (work.Audit, error)
	Totals() (work.Totals, error)
	Close() error
}

// entrant is a scheduler in a race, and what the race found of it.
type entrant struct {
	scheduler
	name string
	load work.Congested

	rates  []float64 // millions of packets sent a second
	audit  work.Audit
	during work.Totals // the timed rounds
}

func (e *entrant) turn() (float64, error) {
	_, err1 := e.Run(rewarming)
	pps, err2 := e.Run(congestedTurn)
	return pps / 1e6, errors.Join(err1, err2)
}

// lineUp is the entrants of one race.
type lineUp struct {
	entrants []*entrant
	err      error // after the first, nothing is added
}

// add starts an entrant. The caller checks l.err before using it.
func (l *lineUp) add(name string, load work.Congested, start func() (scheduler, error)) *entrant {
	e := &entrant{name: name, load: load}
	if l.err == nil {
		e.scheduler, l.err = start()
	}
	if l.err == nil {
		l.entrants = append(l.entrants, e)
	}
	return e
}

func (l *lineUp) addWeir(name string, load work.Congested, cpus ...int) *entrant {
	return l.add(name, load, func() (scheduler, error) { return load.Start(cpus) })
}

// close closes every entrant, and adds what fails to *err.
func (l *lineUp) close(err *error) {
	for _, e := range l.entrants {
		*err = errors.Join(*err, e.Close())
	}
}

// raceCongested audits the entrants, which also lets their AQMs settle, and then times them in turn.
func (c *contest) raceCongested(l *lineUp) (err error) {
	var turns []turn
	for _, e := range l.entrants {
		if err = errors.Join(l.err, c.ctx.Err()); err == nil {
			e.audit, err = e.Audit(e.load.AuditPackets())
		}
		if err == nil {
			e.during, err = e.Totals()
		}
		if err != nil {
			return err
		}
		turns = append(turns, e.turn)
	}
	rates, err := c.interleave(c.rounds, turns...)
	if err = errors.Join(l.err, err); err != nil {
		return err
	}
	for i, e := range l.entrants {
		after, err := e.Totals()
		if err != nil {
			return err
		}
		e.rates, e.during = rates[i], after.Since(e.during)
	}
	return nil
}

// addChecks shows that the entrants did the work.
func (c *contest) addChecks(l *lineUp) {
	header := []string{"Scheduler", "Packets waiting", "Dropped by the AQM", "For lack of room", "Packets checked in each", "Rate error, 99 in 100", "Worst", "Out of order"}
	for _, e := range l.entrants {
		t, a := e.during, e.audit
		c.add(header, e.name, count(int(t.Waiting)), percent(t.ByAQM/t.Received), percent(t.Overflow/t.Received),
			count(int(a.PacketsEach)), percent(a.Error99), percent(a.WorstError), count(int(a.Reordered)))
	}
}

// faults returns the checks that an entrant failed.
func (e *entrant) faults() (failed []string) {
	// In one queue with no scheduler, the rates would be 78% apart.
	const mostRateError, leastByAQM = 0.1, 0.001
	if e.during.ByAQM < leastByAQM*e.during.Received {
		failed = append(failed, "the AQM hardly dropped")
	}
	if e.load.Circuits > 0 && e.audit.Error99 > mostRateError {
		failed = append(failed, "rates were off by "+percent(e.audit.Error99))
	}
	if e.audit.Reordered > 0 {
		failed = append(failed, "flows were out of order")
	}
	if e.load.Shaped == 0 && median(e.rates) > 0.97*work.Plans/1e6 {
		failed = append(failed, "the plans were the limit")
	}
	return failed
}

// versus adds the row of one of Weir's entrants.
func (c *contest) versus(title string, ours, theirs *entrant, target float64, faults ...string) {
	ratio := ratios(ours.rates, theirs.rates)
	g := atLeast(ratio, target)
	g.faults = slices.Concat(ours.faults(), faults)
	c.row(title, "M/s", ours.rates, theirs.rates, ratio, g)
}

// circuits races each kind of queue against rte_sched.
func (c *contest) circuits() error {
	if err := c.againstSched(4096, 1.3, 0.75); err != nil {
		return err
	}
	return c.againstSched(100_000, 2, 1)
}

func (c *contest) againstSched(circuits int, fifoTarget, isolatedTarget float64) (err error) {
	var l lineUp
	defer l.close(&err)
	titles := map[string]string{
		"fifo": "FIFOs with RED", "default": "the default queue", "fq-codel": "`fq-codel`", "cake": "`cake`", "binding": "`fq-codel`, plans binding",
	}
	loads := work.CircuitQueues(circuits)
	for _, load := range loads {
		l.addWeir(fmt.Sprintf("%s circuits, %s", count(circuits), titles[load.Name]), load, c.last)
	}
	peer := l.add(count(circuits)+" circuits, `rte_sched`", loads[0], func() (scheduler, error) { return c.fastestSched(loads[0]) })
	if err := c.raceCongested(&l); err != nil {
		return err
	}
	for i, ours := range l.entrants[:len(loads)] {
		target := isolatedTarget
		if i == 0 {
			target = fifoTarget
		} else if ours.load.Shaped > 0 {
			target = 0
		}
		c.versus(ours.name, ours, peer, target)
	}
	c.addChecks(&l)
	return nil
}

// flows races an overloaded port with a queue for each flow against one with a single queue.
func (c *contest) flows() error {
	if err := c.againstOneQueue(1024); err != nil {
		return err
	}
	return c.againstOneQueue(65536)
}

func (c *contest) againstOneQueue(flows int) (err error) {
	var l lineUp
	defer l.close(&err)
	load := work.FlowQueues(flows)
	isolated := l.addWeir(count(flows)+" flows, `fq-codel`", load, c.last)
	byDefault := l.addWeir(count(flows)+" flows, the default queue", load.ByDefault(), c.last)
	one := l.addWeir(count(flows)+" flows, one queue", load.OneQueue(), c.last)
	if err := c.raceCongested(&l); err != nil {
		return err
	}
	c.versus(isolated.name+", against one queue", isolated, one, 0.5)
	c.versus(byDefault.name+", against one queue", byDefault, one, 0.5)
	c.addChecks(&l)
	return nil
}

// workers races two workers on one port's tree against one.
func (c *contest) workers() (err error) {
	var l lineUp
	defer l.close(&err)
	load := work.CircuitQueues(4096)[2]
	two := l.addWeir("4,096 circuits, `fq-codel`, two workers", load, c.first, c.last)
	one := l.addWeir("4,096 circuits, `fq-codel`, one worker", load, c.last)
	if err := c.raceCongested(&l); err != nil {
		return err
	}
	var faults []string
	if two.audit.WorstError > 0.01 {
		faults = append(faults, "a rate was off by "+percent(two.audit.WorstError))
	}
	c.versus(two.name+" against one", two, one, 1.7, faults...)
	c.addChecks(&l)
	return nil
}

// million compares the time for each packet with a million circuits and with a tenth of them.
func (c *contest) million() (err error) {
	var l lineUp
	defer l.close(&err)
	many := l.addWeir("1,000,000 circuits, FIFOs with RED", work.ManyCircuits(1_000_000), c.last)
	some := l.addWeir("100,000 circuits, FIFOs with RED", work.ManyCircuits(100_000), c.last)
	if err := c.raceCongested(&l); err != nil {
		return err
	}
	thousands := slices.Repeat([]float64{1000}, c.rounds)
	times := ratios(some.rates, many.rates)
	g := atMost(times, 2.5)
	g.faults = many.faults()
	c.row("time for each packet in 1,000,000 circuits, against 100,000", "ns", ratios(thousands, many.rates), ratios(thousands, some.rates), times, g)
	c.addChecks(&l)
	return nil
}
