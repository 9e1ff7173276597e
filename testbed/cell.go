// Package testbed runs experiments: real TCP through the router binary, in
// network namespaces. The process must be root, if only of a user namespace.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

const samplePeriod = 100 * time.Millisecond

// routerFiles returns the router's configuration in each stage of a cell, and
// the most frames that it sets aside for queues.
func routerFiles(c *scenario.Cell) (stages []results.Stage, frames int, err error) {
	routers := make([]spec.Router, len(c.Stages))
	var most bottleneck.Holding
	var others int
	for i := range routers {
		if routers[i], err = c.Router(i).Resolve(); err != nil {
			return nil, 0, err
		}
		others = 0
		for _, p := range routers[i].Ports[:len(c.Senders)] {
			others += p.Frames()
		}
		wan := routers[i].Ports[len(c.Senders)]
		most = most.Max(bottleneck.Limits(wan.Bottleneck))
	}
	for i, r := range routers {
		r.SpareFrames = most.Frames() - routers[0].Ports[len(c.Senders)].Frames() + 1
		stages = append(stages, results.Stage{Seconds: c.Stages[i].At.Seconds(), TOML: config.Config{Router: r}.TOML()})
	}
	return stages, most.Frames() + others, nil
}

// network is a cell's hosts and its router.
type network struct {
	*lab.Star
	router   *lab.Router
	senders  []*lab.Leaf
	receiver *lab.Leaf
}

func buildNetwork(ctx context.Context, binary string, c *scenario.Cell, settings string) (_ *network, err error) {
	description := c.Router(0)
	plan := lab.Plan{Mode: description.Mode}
	for _, p := range description.Ports {
		plan.Ports = append(plan.Ports, p.Name)
	}
	n := &network{}
	if n.Star, err = lab.NewStar(plan); err != nil {
		return nil, err
	}
	n.senders, n.receiver = n.Leaves[:len(c.Senders)], n.Leaves[len(c.Senders)]
	for i, sender := range c.Senders {
		if sender.ECN {
			err = errors.Join(err, n.Leaves[i].Sysctl("ipv4/tcp_ecn", "1"))
		}
	}
	receiverECN := "2" // it only answers requests for ECN, unless it sends too
	if c.Reverse.Rate > 0 && c.Senders[0].ECN {
		receiverECN = "1"
	}
	if err = errors.Join(err, n.receiver.Sysctl("ipv4/tcp_ecn", receiverECN), n.introduce(plan.Mode)); err == nil {
		n.router, err = n.Hub.StartRouter(ctx, binary, settings)
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// introduce tells each host its neighbour's MAC, so that no ARP packet has to
// get through a congested bottleneck.
func (n *network) introduce(mode spec.Mode) (err error) {
	tell := func(h *lab.Host, device string, other *lab.Host, otherDevice string, address net.IP) {
		own, err1 := h.LinkByName(device)
		theirs, err2 := other.LinkByName(otherDevice)
		if err = errors.Join(err, err1, err2); err == nil {
			err = h.NeighSet(&netlink.Neigh{LinkIndex: own.Attrs().Index, State: netlink.NUD_PERMANENT, IP: address, HardwareAddr: theirs.Attrs().HardwareAddr})
		}
	}
	for i, leaf := range n.Leaves {
		if mode == spec.Bridge {
			other := n.Leaves[1-i]
			tell(leaf.Host, lab.LeafDevice, other.Host, lab.LeafDevice, other.IPv4.AsSlice())
		} else {
			tell(leaf.Host, lab.LeafDevice, n.Hub, leaf.Port, leaf.Gateway4.AsSlice())
			tell(n.Hub, leaf.Port, leaf.Host, lab.LeafDevice, leaf.IPv4.AsSlice())
		}
	}
	return err
}

func (n *network) close() error { return errors.Join(n.router.Stop(), n.Close()) }

func (n *network) reconfigure(settings string) error {
	if err := os.WriteFile(n.router.File(), []byte(settings), 0o600); err != nil {
		return err
	}
	reply, err := control.Ask(n.router.Control, control.Request{Command: control.Reload})
	if err == nil && reply.Refusal != "" {
		err = errors.New(reply.Refusal)
	}
	return err
}

// runCell builds a cell's network, runs its traffic and measures it.
func runCell(ctx context.Context, binary string, c *scenario.Cell) (result results.Cell, err error) {
	stages, _, err := routerFiles(c)
	if err != nil {
		return result, err
	}
	n, err := buildNetwork(ctx, binary, c, stages[0].TOML)
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, n.close()) }()
	load, err := traffic.Start(ctx, c, n.senders, n.receiver)
	if err != nil {
		return result, err
	}
	record := recording{cell: c}
	for at, next := time.Duration(0), 1; at <= c.Duration && err == nil && load.Await(at); at += samplePeriod {
		for ; next < len(stages) && c.Stages[next].At <= at && err == nil; next++ {
			err = n.reconfigure(stages[next].TOML)
		}
		if err == nil {
			err = record.sample(at, n.router, load)
		}
	}
	if err = errors.Join(err, load.Stop()); err != nil {
		return result, err
	}
	result = record.result(load)
	result.Settings = stages
	for _, t := range c.Traffic {
		result.Traffic = append(result.Traffic, describe(t))
	}
	if changes := c.Hosts.Changes(); changes != nil {
		result.Traffic = append(result.Traffic, "hosts with "+strings.Join(changes, ", "))
	}
	return result, nil
}

func describe(t scenario.Traffic) string {
	what := map[scenario.Kind]string{
		scenario.TCP:   fmt.Sprintf("%d %s flows of %d-byte packets", t.Flows, t.Congestion, t.Packet),
		scenario.Web:   fmt.Sprintf("%g %s transfers a second of %d bytes in %d-byte packets", t.PerSecond, t.Congestion, t.Size, t.Packet),
		scenario.UDP:   fmt.Sprintf("UDP at %v in %d-byte packets, on %v and off %v", t.Rate, t.Packet, t.On, t.Off),
		scenario.Probe: fmt.Sprintf("%g probes a second", t.PerSecond),
	}[t.Kind]
	if t.Reverse {
		what += " on the way back"
	}
	return fmt.Sprintf("%s, round trip %v, ecn %t, from %v to %v", what, t.RTT, t.ECN, t.Start, t.Stop)
}
