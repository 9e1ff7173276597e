// Package sim runs a cell in virtual time. The ports are the router's own bottlenecks,
// and the hosts are a model:
//
//	sender ─▶ access link ─▶ bottleneck ─▶ receiver
//	   ▲                                      │
//	   └────────── the sender's port ◀────────┘
//
// TCP is counted in whole segments and follows Linux: RACK and tail loss probes (RFC 8985),
// proportional rate reduction (RFC 6937), delayed ACKs, ECN, the undoing of needless reductions,
// and Reno, Cubic or BBR. It leaves out the limits of socket buffers and of three SACK blocks
// in an ACK, and the offloads that join segments on a fast link.
package sim

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/scenario"
	"github.com/weir-router/weir/testbed/internal/traffic"
)

// IO is what results give as a simulated port's kind.
const IO = "simulated"

// hostJitter is the most by which a host is late in sending. With none, flows fall into step
// with the link, as they never do on real machines.
const hostJitter = 200 * time.Microsecond

// Network is a cell's hosts and router. One goroutine uses it.
type Network struct {
	clock
	ctx     context.Context
	err     error
	cell    *scenario.Cell
	routers []spec.Router // in each stage
	random  *rand.Rand

	pool    *frame.Pool
	free    *frame.Cache
	packets []packet // by their frames' slots
	arrived packet   // the one that a host is handling
	ports   []*port  // the senders', and then the bottleneck

	nextPort uint16
	bulk     []*sender
	counts   traffic.Counts
	outcomes traffic.Outcomes
}

// Start builds a cell's network, at time 0. routers are its resolved settings in each stage,
// and frames is the most that their ports hold together.
func Start(ctx context.Context, c *scenario.Cell, routers []spec.Router, frames int) (_ *Network, err error) {
	n := &Network{ctx: ctx, cell: c, routers: routers, random: rand.New(rand.NewPCG(c.Seed, 1<<32))}
	if n.pool, err = frame.NewPool(frames+frame.CacheSize, frame.HeadSize); err != nil {
		return nil, err
	}
	n.free = n.pool.NewCache()
	for _, settings := range routers[0].Ports {
		p, err := newPort(n, settings)
		if err != nil {
			return nil, errors.Join(err, n.Stop())
		}
		n.ports = append(n.ports, p)
	}
	n.startTraffic()
	return n, nil
}

func (n *Network) fail(err error) { n.err = cmp.Or(n.err, err) }

func (n *Network) bottleneck() *port { return n.ports[len(n.ports)-1] }

func (n *Network) jitter() time.Duration { return time.Duration(n.random.Int64N(int64(hostJitter))) }

// Now returns the virtual time.
func (n *Network) Now() time.Duration { return n.now }

// Await runs the network until a time, and reports false if it has failed or been interrupted.
func (n *Network) Await(at time.Duration) bool {
	n.runUntil(at)
	n.fail(n.ctx.Err())
	return n.err == nil
}

// Enter gives the bottleneck the settings of a stage.
func (n *Network) Enter(stage int) error {
	return n.bottleneck().change(n.routers[stage].Ports[len(n.ports)-1])
}

// Status returns a router's status that has the bottleneck's port alone.
func (n *Network) Status() (status.Router, error) {
	p := n.bottleneck().status()
	p.IO = IO
	return status.Router{UptimeSeconds: n.now.Seconds(), Ports: []status.Port{p}}, nil
}

// Counts reads the hosts' counters.
func (n *Network) Counts() traffic.Counts {
	counts := n.counts
	counts.Flows = slices.Clone(counts.Flows)
	for i, s := range n.bulk {
		if f := &counts.Flows[i]; s.open {
			f.Window, f.RTT = s.window, s.rtt.smoothed
		}
		counts.Flows[i].Sent, counts.Flows[i].Resent = int64(s.segments.end+s.resent), int64(s.resent)
	}
	return counts
}

// Outcomes returns what became of the transfers, the probes and the UDP.
func (n *Network) Outcomes() traffic.Outcomes { return n.outcomes }

// Stop frees the network, and returns what ended it early, if anything did.
func (n *Network) Stop() error { return errors.Join(n.err, n.pool.Close()) }
