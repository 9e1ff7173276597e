package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/perf/internal/work"
)

// schedBuild is a way to use rte_sched. Its class 0 has one queue, and class 12 four.
type schedBuild struct{ burst, subports, class int }

// sched is dpdk/sched.c at work.
type sched struct {
	*driver
	schedBuild
	circuits int
}

// startSched gives rte_sched the queues, the buffer and the traffic that Weir has.
func (c *contest) startSched(load work.Congested, b schedBuild) (*sched, error) {
	buffer, err := load.Buffer()
	if err != nil {
		return nil, err
	}
	d, err := c.start(c.schedDriver)
	if err != nil {
		return nil, err
	}
	round, q := work.Round(load.Circuits), load.Queue
	order := fmt.Appendln(nil, "make", load.Circuits, int(work.Plans), q.Limit, q.MinTh, q.MaxTh, buffer, b.burst, b.subports, b.class, load.WarmPackets(), len(round))
	if order, err = binary.Append(order, binary.NativeEndian, round); err == nil {
		err = d.ask(string(order))
	}
	if err != nil {
		return nil, errors.Join(err, d.close())
	}
	return &sched{d, b, load.Circuits}, nil
}

// fastestSched tries each choice in turn, and keeps it if it is faster.
func (c *contest) fastestSched(load work.Congested) (*sched, error) {
	fastest, err := c.startSched(load, schedBuild{240, 1, 0})
	if err != nil {
		return nil, err
	}
	for _, choose := range []func(*schedBuild){
		func(b *schedBuild) { b.burst = 60 }, func(b *schedBuild) { b.subports = work.Nodes }, func(b *schedBuild) { b.class = 12 },
	} {
		b := fastest.schedBuild
		choose(&b)
		other, err := c.startSched(load, b)
		if err != nil {
			return nil, errors.Join(err, fastest.Close())
		}
		rates, err := c.interleave(c.share(3), (&entrant{scheduler: fastest}).turn, (&entrant{scheduler: other}).turn)
		if err == nil && best(rates) == 1 {
			fastest, other = other, fastest
		}
		if err = errors.Join(err, other.Close()); err != nil {
			return nil, errors.Join(err, fastest.Close())
		}
	}
	c.note("With %s circuits `rte_sched` was fastest with bursts of %d, class %d, and subports: %d.", count(load.Circuits), fastest.burst, fastest.class, fastest.subports)
	return fastest, nil
}

func (s *sched) Run(over time.Duration) (pps float64, err error) {
	err = s.ask(fmt.Sprint("run ", over.Milliseconds()), &pps)
	return pps, err
}

func (s *sched) Audit(packets int) (work.Audit, error) {
	var reordered float64
	counts, figures := make([]float64, s.circuits), []*float64{&reordered}
	for i := range counts {
		figures = append(figures, &counts[i])
	}
	err := s.ask(fmt.Sprint("audit ", packets), figures...)
	a := work.AuditOf(counts, floats.Sum(counts))
	a.Reordered = uint64(reordered)
	return a, err
}

func (s *sched) Totals() (t work.Totals, err error) {
	err = s.ask("totals", &t.Received, &t.ByAQM, &t.Overflow, &t.Waiting)
	return t, err
}

func (s *sched) Close() error { return s.close() }
