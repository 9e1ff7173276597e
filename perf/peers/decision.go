package main

import (
	"errors"
	"fmt"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/perf/internal/work"
)

// decisions compares the decision of a single queue, on its default thresholds, with rte_red.
func (c *contest) decisions() (err error) {
	d, err := c.start(c.driver)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.close()) }()
	for _, rate := range []aqm.Rate{50 * aqm.Mbit, 10 * aqm.Gbit} {
		for _, batch := range []int{1, 8, 64} {
			if err := c.decision(d, rate, batch); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *contest) decision(d *driver, rate aqm.Rate, batch int) error {
	const packets = work.TCPBatches * aqm.MaxBatch
	ours, err := work.NewTCP(rate, batch)
	if err != nil {
		return err
	}
	name := fmt.Sprintf("tcp/%d/%d", rate/aqm.Mbit, batch)
	rates, err := c.interleave(c.rounds, c.pinned(timed(packets, func() { ours.Run(packets / batch) })), d.turn(name, packets/batch))
	if err != nil {
		return err
	}
	if _, err := d.turn("tcp/average", 1)(); err != nil {
		return err
	}
	if ours.DropShare == 0 || d.proofs[name] == 0 {
		return fmt.Errorf("%s: a side dropped nothing, so its queue is not where TCP puts it", name)
	}
	title := fmt.Sprintf("%v, batches of %d", rate, batch)
	c.report(title+", against `rte_red`", rates[0], rates[1], 1)
	c.add([]string{"Work", "Thresholds", "Weir's mean average", "Dropped", "The peer's mean average", "Dropped"}, title, fmt.Sprintf("%.0f and %.0f", ours.Params.MinTh, ours.Params.MaxTh),
		figure(ours.MeanAverage, ""), fmt.Sprintf("%.2g%%", 100*ours.DropShare), figure(d.proofs["tcp/average"], ""), fmt.Sprintf("%.2g%%", 100*d.proofs[name]))
	return nil
}
