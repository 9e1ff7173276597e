// Package traffic loads a test network with the kernel's own TCP and UDP.
package traffic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// Ports at the receiver.
const (
	tcpPort  = 5001
	udpPort  = 5002
	echoPort = 5003
)

// Load is the traffic of one cell.
type Load struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	running  sync.WaitGroup
	origin   time.Time
	receiver netip.Addr
	cell     *scenario.Cell

	flows     []flow
	web, udp  atomic.Int64 // payload delivered
	datagrams []struct{ sent, arrived atomic.Int64 }

	mu        sync.Mutex
	transfers []Timing
	probes    []Timing
}

// Start begins the cell's traffic from the senders to the receiver. It ends with
// ctx, at the cell's end, or at Stop.
func Start(ctx context.Context, c *scenario.Cell, senders []*lab.Leaf, receiver *lab.Leaf) (*Load, error) {
	l := &Load{receiver: receiver.IPv4, cell: c, flows: make([]flow, c.BulkFlows())}
	l.datagrams = make([]struct{ sent, arrived atomic.Int64 }, len(c.Traffic))
	l.ctx, l.cancel = context.WithCancelCause(ctx)
	ends := func(t scenario.Traffic) (from *lab.Host, to netip.Addr) {
		if t.Reverse {
			return receiver.Host, senders[c.SenderOf(t)].IPv4
		}
		return senders[c.SenderOf(t)].Host, receiver.IPv4
	}
	err := configure(receiver.Host, c.Hosts)
	for _, sender := range senders {
		err = cmp.Or(err, configure(sender.Host, c.Hosts))
	}
	flows := 0
	for _, t := range c.Traffic {
		from, _ := ends(t)
		for range t.Flows {
			err = cmp.Or(err, addAccessLink(from, uint32(flows), c.Hosts.AccessRate, t.Packet))
			flows++
		}
	}
	if err == nil {
		err = l.listen(receiver.Host)
	}
	if err == nil && c.Reverse.Rate > 0 {
		err = l.listen(senders[0].Host)
	}
	if err != nil {
		return nil, errors.Join(err, l.Stop())
	}
	l.origin, flows = time.Now(), 0
	for i, t := range c.Traffic {
		from, to := ends(t)
		random := c.Random(i)
		switch t.Kind {
		case scenario.TCP:
			for range t.Flows {
				id := flows
				l.during(t.FlowStart(random), t.Stop, func(ctx context.Context) error { return l.bulk(ctx, from, to, t, id) })
				flows++
			}
		case scenario.Web:
			l.during(t.Start, t.Stop, func(ctx context.Context) error { return l.browse(ctx, from, t, random) })
		case scenario.UDP:
			l.during(t.Start, t.Stop, func(ctx context.Context) error { return l.flood(ctx, from, i) })
		case scenario.Probe:
			l.during(t.Start, t.Stop, func(ctx context.Context) error { return l.probe(ctx, from, t) })
		}
	}
	return l, nil
}

// Now returns the time since the traffic began.
func (l *Load) Now() time.Duration { return time.Since(l.origin) }

// Await sleeps until a time, and reports false if the load ended first.
func (l *Load) Await(at time.Duration) bool { return sleep(l.ctx, at-l.Now()) }

func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-time.After(d):
		}
	}
	return ctx.Err() == nil
}

// during runs f between two times. An error before the second ends the load.
func (l *Load) during(start, stop time.Duration, f func(context.Context) error) {
	l.running.Go(func() {
		end := l.origin.Add(stop)
		ctx, cancel := context.WithDeadline(l.ctx, end)
		defer cancel()
		if !l.Await(start) {
			return
		}
		if err := f(ctx); err != nil && ctx.Err() == nil && time.Now().Before(end) {
			l.cancel(fmt.Errorf("the traffic failed: %w", err))
		}
	})
}

// closeWith closes a socket when ctx ends or the returned function is called.
func closeWith(ctx context.Context, socket interface{ Close() error }) func() {
	stop := context.AfterFunc(ctx, func() { _ = socket.Close() }) // nothing waits to be flushed
	return func() {
		stop()
		_ = socket.Close()
	}
}

var errStopped = errors.New("stopped")

// Stop ends the traffic, and returns what ended it earlier, if anything did.
func (l *Load) Stop() error {
	l.cancel(errStopped)
	l.running.Wait()
	if err := context.Cause(l.ctx); !errors.Is(err, errStopped) {
		return err
	}
	return nil
}

// Counts reads the hosts' counters.
func (l *Load) Counts() Counts {
	counts := Counts{Web: l.web.Load(), UDP: l.udp.Load()}
	for i := range l.flows {
		counts.Flows = append(counts.Flows, l.flows[i].read())
	}
	return counts
}

// Outcomes returns, after Stop, what became of the transfers, the probes and the UDP.
func (l *Load) Outcomes() Outcomes {
	o := Outcomes{Transfers: l.transfers, Probes: l.probes}
	for i := range l.datagrams {
		o.Datagrams = append(o.Datagrams, Datagrams{l.datagrams[i].sent.Load(), l.datagrams[i].arrived.Load()})
	}
	return o
}

// begin adds a timing to a list, and returns its index.
func (l *Load) begin(list *[]Timing, least time.Duration) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	*list = append(*list, Timing{l.Now(), -1, least})
	return len(*list) - 1
}

func (l *Load) end(list *[]Timing, i int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if i < len(*list) && (*list)[i].Took < 0 { // a duplicate ends nothing
		(*list)[i].Took = l.Now() - (*list)[i].At
	}
}

func (l *Load) listen(h *lab.Host) error {
	listener, err := h.Listen(tcpPort)
	if err != nil {
		return err
	}
	l.running.Go(func() { l.accept(listener) })
	for port, serve := range map[uint16]func(*net.UDPConn){udpPort: l.absorb, echoPort: echo} {
		conn, err := h.ListenUDP(port)
		if err != nil {
			return err
		}
		l.running.Go(func() {
			defer closeWith(l.ctx, conn)()
			serve(conn)
		})
	}
	return nil
}
