package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/status"
)

// tcpWarmUp leaves slow start out of a trial.
const tcpWarmUp = 150 * time.Millisecond

// tcpRace is real TCP through Weir and through Linux, which shape both ports alike.
type tcpRace struct {
	congestion string // the senders' congestion control
	rounds     int
	prepare    []step // each side's rig
	weirs      []tcpRow
	linux      func(rps bool) step
	transfer   func(rig *wire.Rig, congestion string) (wire.Transfer, error)
	check      step // of each side afterwards, or nil
}

// tcpRow is one of a race's routers.
type tcpRow struct {
	title  string
	target float64
	start  []step
}

// bulkTCP measures real TCP over veths.
func (c *contest) bulkTCP() error {
	unreached := []string{"--rate", fmt.Sprintf("%.0fbit", wire.Unreached), "--limit", fmt.Sprint(wire.UnreachedLimit)}
	one := func(title, congestion string, target float64, prepare []step, start ...step) tcpRace {
		return tcpRace{congestion: congestion, rounds: c.share(2), prepare: prepare, weirs: []tcpRow{{title, target, start}}, linux: linux, transfer: c.oneConnection}
	}
	nat, gro := []step{c.masquerade}, []step{func(s *side) error { return s.rig.UseGRO() }}
	weir := c.weirWith(unreached...)
	races := []tcpRace{
		one("through NAT", "cubic", 0.65, nat, weir, takes(status.LinuxPath)),
		one("through NAT", "bbr", 0, nat, weir, takes(status.LinuxPath)),
		one("with no rules", "cubic", 0.65, nil, weir),
		one("with no rules", "bbr", 0, nil, weir),
		one("senders without TSO, and GRO on both sides", "cubic", 0.8, gro, weir),
	}
	for _, rate := range []aqm.Rate{100 * aqm.Mbit, aqm.Gbit, 5 * aqm.Gbit, 10 * aqm.Gbit} {
		races = append(races, c.heldTo(rate, "cubic", 0.97))
	}
	for _, race := range append(races, c.heldTo(aqm.Gbit, "bbr", 0), c.manyDownloads()) {
		if chosen, err := regexp.MatchString(c.workloads, race.weirs[0].title+", "+race.congestion); err != nil {
			return err
		} else if !chosen {
			continue
		}
		if err := c.raceTCP(race); err != nil {
			return fmt.Errorf("%s: %w", race.weirs[0].title, err)
		}
	}
	c.note("Rows with a rate or with circuits had %d rounds, and the others %d.", c.share(3), c.share(2))
	return nil
}

func (c *contest) oneConnection(rig *wire.Rig, congestion string) (wire.Transfer, error) {
	return rig.BulkTCP(c.ctx, congestion, tcpWarmUp, trialTime)
}

// heldTo is a race at a rate that binds, under the default queue and under cake. Both have
// tbf's burst of 1 ms, and a third router keeps Weir's default, which is a tenth of that.
func (c *contest) heldTo(rate aqm.Rate, congestion string, target float64) tcpRace {
	flags := []string{"--rate", fmt.Sprintf("%dbit", rate), "--burst", fmt.Sprint(int64(rate) / 8 / 1000)}
	return tcpRace{
		congestion: congestion, rounds: c.share(3), transfer: c.oneConnection,
		weirs: []tcpRow{
			{fmt.Sprint("held to ", rate), target, []step{c.weirWith(flags...)}},
			{fmt.Sprint("held to ", rate, " under `cake`"), target, []step{c.weirWith(append(flags, "--aqm", "cake")...)}},
			{fmt.Sprint("held to ", rate, " with the default `burst`"), target, []step{c.weirWith(flags[:2]...)}},
		},
		linux: func(rps bool) step { return func(s *side) error { return s.rig.UseLinux(float64(rate), rps) } },
	}
}

// raceTCP compares each of a race's routers with Linux in its faster setting.
func (c *contest) raceTCP(race tcpRace) (err error) {
	f := field{newRig: wire.ForTCP}
	defer f.close(&err)
	for _, row := range race.weirs {
		f.add("Weir", slices.Concat(race.prepare, row.start)...)
	}
	f.add("Linux on the sender's core", append(slices.Clip(race.prepare), race.linux(false))...)
	f.add("Linux with RPS", append(slices.Clip(race.prepare), race.linux(true))...)
	if f.err != nil {
		return f.err
	}
	transfers := map[*side][]wire.Transfer{}
	rates, err := c.race(race.rounds, f.sides, func(s *side) turn {
		return func() (float64, error) {
			t, err := race.transfer(s.rig, race.congestion)
			transfers[s] = append(transfers[s], t)
			return t.Gbps(), err
		}
	})
	if err == nil && race.check != nil {
		err = f.check(race.check)
	}
	if err != nil {
		return err
	}
	cost := func(s *side) string {
		var each []float64
		for _, t := range transfers[s][1:] { // the first round does not count
			each = append(each, 1e3*t.CPUSeconds/(8*t.Bytes/1e9))
		}
		return figure(median(each), "ms")
	}
	peer := len(race.weirs) + best(rates[len(race.weirs):])
	for i, row := range race.weirs {
		ours, title := f.sides[i], row.title+", "+map[string]string{"cubic": "Cubic", "bbr": "BBR"}[race.congestion]
		state, err := ours.router.Status()
		if err = errors.Join(err, passedWeir(state, transfers[ours])); err != nil {
			return err
		}
		ratio := ratios(rates[i], rates[peer])
		c.row(title, "Gbit/s", rates[i], rates[peer], ratio, atLeast(ratio, row.target))
		c.add([]string{"Work", "Weir's CPU time a Gbit", "Linux's", "Weir's ports and path", "The peer"},
			title, cost(ours), cost(f.sides[peer]), fmt.Sprintf("`%s`, `%s`", state.Ports[1].IO, state.Path), f.sides[peer].name)
	}
	return nil
}

// passedWeir checks that what the receivers read had passed Weir's bottleneck, and not gone round it.
func passedWeir(state status.Router, transfers []wire.Transfer) error {
	var read float64
	for _, t := range transfers {
		read += t.Bytes
	}
	if len(state.Ports) < 2 || float64(state.Ports[1].TxBytes) < read {
		return fmt.Errorf("%.0f bytes arrived, which is more than Weir sent", read)
	}
	return nil
}
