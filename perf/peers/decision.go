package main

import (
	"fmt"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/perf/internal/work"
)

// decisions compares the decision with rte_red: as the papers set it, and on default settings.
func (c *contest) decisions(d *driver) error {
	if err := c.papersDecision(d, "decision as the papers set it, batches of 64, against rte_red", 2.45, false); err != nil {
		return err
	}
	if err := c.papersDecision(d, "the same without AVX2, as on arm64", 1, true); err != nil {
		return err
	}
	for _, rate := range []aqm.Rate{50 * aqm.Mbit, 10 * aqm.Gbit} {
		for _, row := range []struct {
			batch  int
			target float64
		}{{64, 1}, {8, 1}, {1, 0.5}} {
			if err := c.defaultDecision(d, rate, row.batch, row.target); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *contest) papersDecision(d *driver, name string, target float64, plainGo bool) error {
	const bursts = 500_000
	ours, err := work.NewDecision("red")
	if err != nil {
		return err
	}
	if plainGo {
		(*decision.Compiled)(ours.RED).Decider().AvoidVectors()
	}
	rates, err := c.interleave(c.rounds, c.pinned(timed(bursts*work.Burst, func() { ours.Run(bursts) })), d.turn("decision", bursts))
	if err != nil {
		return err
	}
	c.report(name, rates[0], rates[1], target)
	if !plainGo {
		c.note("As the papers set it the average settled at %.0f packets in Weir and %.0f in rte_red, between thresholds of 256 and 768.", ours.Average(0, 1), d.proofs["decision"])
	}
	return nil
}

func (c *contest) defaultDecision(d *driver, rate aqm.Rate, batch int, target float64) error {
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
	c.report(fmt.Sprintf("decision on default settings at %v, batches of %d, against rte_red", rate, batch), rates[0], rates[1], target)
	c.note("At %v in batches of %d, with thresholds of %.0f and %.0f, Weir dropped %.2f%% at a mean average of %.0f, and rte_red %.2f%% at %.0f.",
		rate, batch, ours.Params.MinTh, ours.Params.MaxTh, 100*ours.DropShare, ours.MeanAverage, 100*d.proofs[name], d.proofs["tcp/average"])
	return nil
}
