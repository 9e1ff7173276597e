// Package testbed runs experiments. Real TCP goes through the router binary in network
// namespaces, for which the process must be root, if only of a user namespace. Simulated
// TCP goes through the same bottleneck in virtual time, and needs no privilege.
package testbed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/nettest/lab"
	portplan "github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

// routersOf returns the router's settings in each stage of a cell, and the most
// frames that it sets aside for queues.
func routersOf(c *scenario.Cell) (routers []spec.Router, frames int, err error) {
	routers = make([]spec.Router, len(c.Stages))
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
		most = most.Max(bottleneck.Limits(wan.Bottleneck, false))
	}
	for i := range routers {
		routers[i].SpareFrames = most.Frames() - routers[0].Ports[len(c.Senders)].Frames() + 1
	}
	return routers, most.Frames() + others, nil
}

func fileOf(r spec.Router) string { return config.Config{Router: r}.TOML() }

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
		n.router, err = n.Hub.StartRouter(ctx, binary, settings, ioFlag())
	}
	if err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// ioFlag asks for AF_XDP where that is allowed. It turns off the senders' TSO, so
// that packets reach the bottleneck one by one, as they would from a wire.
func ioFlag() string {
	if portplan.Barred() != nil {
		return "--io=packet"
	}
	return "--io=xdp"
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

// realCell is a cell under way on real TCP.
type realCell struct {
	*traffic.Load
	router  *lab.Router
	routers []spec.Router
}

func (r realCell) Status() (status.Router, error) {
	s, err := r.router.Status()
	if err == nil && s.Unaccounted() != 0 {
		err = fmt.Errorf("the router's counters are off by %d packets", s.Unaccounted())
	}
	return s, err
}

func (r realCell) Enter(stage int) error {
	if err := os.WriteFile(r.router.File(), []byte(fileOf(r.routers[stage])), 0o600); err != nil {
		return err
	}
	reply, err := control.Ask(r.router.Control, control.Request{Command: control.Reload})
	if err == nil && reply.Refusal != "" {
		err = errors.New(reply.Refusal)
	}
	return err
}

// runCell builds a cell's network, runs its traffic and measures it.
func runCell(ctx context.Context, binary string, c *scenario.Cell) (result results.Cell, err error) {
	routers, _, err := routersOf(c)
	if err != nil {
		return result, err
	}
	n, err := buildNetwork(ctx, binary, c, fileOf(routers[0]))
	if err != nil {
		return result, err
	}
	defer func() { err = errors.Join(err, n.close()) }()
	load, err := traffic.Start(ctx, c, n.senders, n.receiver)
	if err != nil {
		return result, err
	}
	return measure(c, routers, realCell{load, n.router, routers})
}
