package main

import (
	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/status"
)

// bulkTCP measures one connection across the fast path.
func (c *contest) bulkTCP() error {
	for _, tso := range []bool{false, true} {
		ours, theirs, err := c.raceTCP(func(s *side) error { return s.rig.SetTSO(tso) }, status.FastPath)
		if err != nil {
			return err
		}
		with := map[bool]string{true: "with", false: "without"}[tso]
		c.row("TCP over veth "+with+" TSO, against Linux with tbf", "Gbit/s", ours, theirs, ratios(ours, theirs), goal{})
	}
	return nil
}

// raceTCP returns the Gbit/s of Weir, and of Linux in its faster setting, on prepared rigs.
func (c *contest) raceTCP(prepare step, path status.Path) (ours, theirs []float64, err error) {
	f := field{newRig: wire.ForTCP}
	defer f.close(&err)
	f.add("Weir", prepare, c.weir(c.router), takes(path))
	f.addLinux(prepare)
	if f.err != nil {
		return nil, nil, f.err
	}
	rounds := c.share(2)
	rates, err := c.race(rounds, f.sides, func(s *side) turn {
		return func() (float64, error) {
			bits, err := s.rig.BulkTCP(c.ctx, trialTime)
			return bits / 1e9, err
		}
	})
	if err != nil {
		return nil, nil, err
	}
	c.note("TCP had %d rounds.", rounds)
	return rates[0], rates[1+best(rates[1:])], nil
}
