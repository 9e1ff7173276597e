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
// borrow, which is its cheapest case. Its queue is drop-tail, which every kernel has,
// and holds the same bytes on both sides. Every class may send a burst of 10 ms.
const (
	htbCircuits, htbNodes = 1000, 10
	htbLimit              = 100 // full frames in a circuit
	burstsASecond         = 100
	nodeMbit              = wire.Unreached / 1e6 / htbNodes
	planMbit              = nodeMbit * htbNodes / htbCircuits // more than either side can give all circuits at once
)

// manyDownloads is one connection to each circuit, through Weir and through HTB with hashed filters.
func (c *contest) manyDownloads() tcpRace {
	const warmUp = 700 * time.Millisecond // a thousand flows start at once, and some time out
	return tcpRace{
		congestion: "cubic", rounds: c.share(3), linux: c.htb,
		// Steering the ends makes both Weir and HTB with RPS faster.
		prepare: []step{addSubscribers, func(s *side) error { return s.rig.SteerEnds() }},
		weirs:   []tcpRow{{"1,000 circuits, against HTB", 0.6, []step{c.weirWithCircuits("auto")}}},
		transfer: func(rig *wire.Rig, congestion string) (wire.Transfer, error) {
			return rig.Downloads(c.ctx, congestion, htbCircuits, warmUp, trialTime)
		},
		check: allCircuitsBusy,
	}
}

func addSubscribers(s *side) error { return s.rig.AddSubscribers(htbCircuits) }

// againstHTB floods the circuits. HTB keeps up with the flood, so it is CPU time that tells.
func (c *contest) againstHTB() (err error) {
	f := field{newRig: wire.InNamespaces}
	defer f.close(&err)
	weir := f.add("Weir", addSubscribers, c.weirWithCircuits("xdp"), takes(status.FastPath))
	f.add("HTB on the sender's core", addSubscribers, c.htb(false))
	f.add("HTB with RPS", addSubscribers, c.htb(true))
	if f.err != nil {
		return f.err
	}
	if _, err := c.race(c.share(2), f.sides, c.flooded); err != nil {
		return err
	}
	for _, peer := range f.sides[1:] {
		c.reportCPU("CPU time for each 60-byte frame to 1,000 circuits, against "+peer.name, weir, peer, 1)
	}
	c.note("HTB had %d rounds.", c.share(2))
	return f.check(allCircuitsBusy)
}

func allCircuitsBusy(s *side) error {
	busy, err := busyCircuits(s)
	if err == nil && busy != htbCircuits {
		err = fmt.Errorf("only %d circuits carried packets", busy)
	}
	return err
}

func (c *contest) weirWithCircuits(io string) step {
	return func(s *side) error { return c.startWithCircuits(s, io) }
}

func (c *contest) startWithCircuits(s *side, io string) (err error) {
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
	return c.weir(c.router, "--io", io, "--aqm", "droptail", "--limit", fmt.Sprint(htbLimit), "--burst", fmt.Sprint(int(wire.Unreached/8/burstsASecond)),
		"--subscribers", devices, "--topology", topology, "--subscriber-port", wire.Out)(s)
}

// firstCircuit is the minor number of the first circuit's class. The nodes' come before it.
const firstCircuit = 0x100

// htb puts the tree in the place of the tbfs that the step linux leaves.
func (c *contest) htb(rps bool) step {
	const sourceAt, destinationAt = 12, 16
	return func(s *side) error {
		if err := linux(rps)(s); err != nil {
			return err
		}
		tc := exec.CommandContext(c.ctx, "tc", "-batch", "-")
		tc.Stdin = strings.NewReader(htbScript(wire.Out, destinationAt) + htbScript(wire.In, sourceAt))
		p, err := s.rig.Hub.Launch(tc)
		if err != nil {
			return fmt.Errorf("HTB needs tc, from the package iproute2: %w", err)
		}
		return p.Result()
	}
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
		burst := mbit * 1e6 / 8 / burstsASecond
		add("class", "parent 1:%x classid 1:%x htb rate %dmbit burst %d cburst %[4]d quantum 1514", parent, minor, mbit, burst)
	}
	filter := func(format string, args ...any) { add("filter", "parent 1: prio 1 protocol ip "+format, args...) }

	fmt.Fprintf(&script, "qdisc del dev %s root\n", device)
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
		add("qdisc", "parent 1:%x bfifo limit %d", firstCircuit+i, htbLimit*1514)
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
