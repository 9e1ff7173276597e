package main

import (
	"errors"
	"fmt"

	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/status"
)

// throughNAT measures the path by which Linux forwards and Weir shapes.
func (c *contest) throughNAT() (err error) {
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	f.add("Weir", c.masquerade, c.weir(c.router), takes(status.LinuxPath))
	f.addLinux(c.masquerade)
	if f.err != nil {
		return f.err
	}
	rates, err := c.race(c.rounds, f.sides, c.flooded)
	if err != nil {
		return err
	}
	peer := f.sides[1+best(rates[1:])]
	c.reportRace("60-byte frames through NAT, against "+peer.name, f.sides[0], peer, 0.6)
	c.reportCPU("CPU time a packet", f.sides[0], peer, 0)
	return shapedAll(f.sides[0])
}

func (c *contest) masquerade(s *side) error { return s.rig.Masquerade(c.ctx) }

// takes checks by which path Weir forwards.
func takes(path status.Path) step {
	return func(s *side) error {
		state, err := s.router.Status()
		if err == nil && state.Path != path {
			err = fmt.Errorf("the path is %q, not %q", state.Path, path)
		}
		return err
	}
}

// shapedAll checks that what arrived had passed Weir's bottleneck, and not gone round it.
func shapedAll(s *side) error {
	state, err1 := s.router.Status()
	arrived, err2 := s.rig.Sink.Count()
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if sent := state.Ports[1].TxPackets; sent < arrived.Packets {
		return fmt.Errorf("%d packets arrived, of which Weir sent only %d", arrived.Packets, sent)
	}
	return nil
}
