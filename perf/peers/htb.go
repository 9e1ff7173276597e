package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/status"
)

// Both sides get one tree, in both directions: ten nodes that share the port, with a
// hundred circuits on each. A circuit's minimum is its maximum, so that HTB never has to
// borrow, which is its cheapest case. Its queue is drop-tail, which every kernel has.
const (
	htbCircuits, htbNodes = 1000, 10
	htbLimit              = 100 // packets in a circuit
	nodeMbit              = wire.Unreached / 1e6 / htbNodes
	planMbit              = nodeMbit * htbNodes / htbCircuits // more than either side can give all circuits at once
)

// againstHTB races Weir's circuits and Linux's HTB with hashed filters.
func (c *contest) againstHTB() error {
	const warmUp = 700 * time.Millisecond // a thousand flows start at once, and some time out
	downloads := func(s *side) turn {
		return func() (float64, error) {
			bits, err := s.rig.Downloads(c.ctx, htbCircuits, warmUp, trialTime)
			return bits / 1e9, err
		}
	}
	// Steering the ends makes both Weir and HTB with RPS faster.
	tcp := func(tso bool) []step {
		return []step{func(s *side) error { return errors.Join(s.rig.SetTSO(tso), s.rig.SteerEnds()) }}
	}
	c.note("The flood had %d rounds, and TCP %d.", c.share(2), c.share(4))
	for _, race := range []htbRace{
		{"60-byte frames to 1,000 circuits", "M/s", wire.InNamespaces, nil, c.share(2), c.flooded},
		{"TCP to 1,000 circuits without TSO", "Gbit/s", wire.ForTCP, tcp(false), c.share(4), downloads},
		{"the same with TSO, which XDP turns off on a veth", "Gbit/s", wire.ForTCP, tcp(true), c.share(4), downloads},
	} {
		if err := c.raceHTB(race); err != nil {
			return fmt.Errorf("%s: %w", race.work, err)
		}
	}
	return nil
}

// htbRace is one row of the comparison.
type htbRace struct {
	work, unit string
	newRig     func() (*wire.Rig, error)
	prepare    []step
	rounds     int
	turnOf     func(*side) turn
}

func (c *contest) raceHTB(race htbRace) (err error) {
	f := field{newRig: race.newRig}
	defer f.close(&err)
	add := func(name string, steps ...step) {
		subscribers := func(s *side) error { return s.rig.AddSubscribers(htbCircuits) }
		f.add(name, append(append([]step{subscribers}, race.prepare...), steps...)...)
	}
	add("Weir", c.weirWithCircuits, takes(status.FastPath))
	add("HTB on the sender's core", linux(false), c.htb)
	add("HTB with RPS", linux(true), c.htb)
	if f.err != nil {
		return f.err
	}
	rates, err := c.race(race.rounds, f.sides, race.turnOf)
	if err != nil {
		return err
	}
	peer := 1 + best(rates[1:])
	ratio := ratios(rates[0], rates[peer])
	c.row(race.work+", against "+f.sides[peer].name, race.unit, rates[0], rates[peer], ratio, atLeast(ratio, 1))
	if len(f.sides[0].trials) > 0 {
		c.noteLimits("the flood", f.sides)
		for _, s := range f.sides[1:] {
			ours, theirs := f.sides[0].each(cpuNanoseconds), s.each(cpuNanoseconds)
			c.row("CPU time a packet over both cores, against "+s.name, "ns", ours, theirs, ratios(theirs, ours), goal{})
		}
	}
	for _, s := range f.sides {
		if busy, err := busyCircuits(s); err != nil || busy != htbCircuits {
			return errors.Join(err, fmt.Errorf("%s: only %d circuits carried packets", s.name, busy))
		}
	}
	return nil
}

func (c *contest) weirWithCircuits(s *side) (err error) {
	rows := []string{"Circuit ID,Parent Node,IPv4,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps"}
	for i := range htbCircuits {
		rows = append(rows, fmt.Sprintf("%d,node %d,%v,%g,%[4]g,%[4]g,%[4]g", i, i%htbNodes, wire.Subscriber(i), planMbit))
	}
	var nodes []string
	for i := range htbNodes {
		nodes = append(nodes, fmt.Sprintf(`"node %d": {"downloadBandwidthMbps": %g, "uploadBandwidthMbps": %[2]g}`, i, nodeMbit))
	}
	folder, err := os.MkdirTemp("", "weir")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	devices, topology := filepath.Join(folder, "ShapedDevices.csv"), filepath.Join(folder, "network.json")
	if err := errors.Join(os.WriteFile(devices, []byte(strings.Join(rows, "\n")), 0o600), os.WriteFile(topology, []byte("{"+strings.Join(nodes, ",")+"}"), 0o600)); err != nil {
		return err
	}
	return c.weir(c.router, "--aqm", "droptail", "--limit", fmt.Sprint(htbLimit), "--subscribers", devices, "--topology", topology, "--subscriber-port", wire.Out)(s)
}

// firstCircuit is the minor number of the first circuit's class. The nodes' come before it.
const firstCircuit = 0x100

// htb puts the tree in the place of the tbf that the step linux leaves.
func (c *contest) htb(s *side) error {
	const sourceAt, destinationAt = 12, 16
	tc := exec.CommandContext(c.ctx, "tc", "-batch", "-")
	tc.Stdin = strings.NewReader("qdisc del dev " + wire.Out + " root\n" + htbScript(wire.Out, destinationAt) + htbScript(wire.In, sourceAt))
	p, err := s.rig.Hub.Launch(tc)
	if err != nil {
		return fmt.Errorf("HTB needs tc, from the package iproute2: %w", err)
	}
	return p.Result()
}

// htbScript returns tc's commands for one device, on which the subscriber's address is at
// an offset in the IP header. Two hash look-ups find a class: by the address's fourth
// byte, and then by its third.
func htbScript(device string, offset int) string {
	var script strings.Builder
	add := func(kind, format string, args ...any) {
		fmt.Fprintf(&script, "%s add dev %s %s\n", kind, device, fmt.Sprintf(format, args...))
	}
	class := func(parent, minor, mbit int) {
		burst := mbit * 1e6 / 8 / 100 // 10 ms
		add("class", "parent 1:%x classid 1:%x htb rate %dmbit burst %d cburst %[4]d quantum 1514", parent, minor, mbit, burst)
	}
	filter := func(format string, args ...any) { add("filter", "parent 1: prio 1 protocol ip "+format, args...) }

	add("qdisc", "root handle 1: htb")
	class(0, 1, wire.Unreached/1e6)
	for i := range htbNodes {
		class(1, 2+i, nodeMbit)
	}
	const byFourth = 0x100 // a table. Each table by the third byte has the fourth for its number.
	filter("handle %x: u32 divisor 256", byFourth)
	filter("u32 ht 800:: match u32 0xc6130000 0xffff0000 at %d hashkey mask 0xff at %[1]d link %x:", offset, byFourth) // 198.19.0.0/16
	for i := range htbCircuits {
		address := wire.Subscriber(i).As4()
		if address[2] == 0 {
			filter("handle %x: u32 divisor 256", address[3])
			filter("u32 ht %x:%x: match u32 0 0 hashkey mask 0xff00 at %d link %[2]x:", byFourth, address[3], offset)
		}
		class(2+i%htbNodes, firstCircuit+i, planMbit)
		add("qdisc", "parent 1:%x pfifo limit %d", firstCircuit+i, htbLimit)
		filter("u32 ht %x:%x: match u32 0 0 classid 1:%x", address[3], address[2], firstCircuit+i)
	}
	return script.String()
}

// busyCircuits counts the circuits through which a side has sent downloads.
func busyCircuits(s *side) (busy int, err error) {
	if s.router != nil {
		all, err := control.AskCircuits(s.router.Control, status.CircuitQuery{})
		for _, c := range all.Circuits {
			if c.Down.TxPackets > 0 {
				busy++
			}
		}
		return busy, err
	}
	out, err := s.rig.Hub.LinkByName(wire.Out)
	if err != nil {
		return 0, err
	}
	classes, err := s.rig.Hub.ClassList(out, 0)
	for _, c := range classes {
		if _, minor := netlink.MajorMinor(c.Attrs().Handle); minor >= firstCircuit && c.Attrs().Statistics.Basic.Packets > 0 {
			busy++
		}
	}
	return busy, err
}
