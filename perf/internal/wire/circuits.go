package wire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Subscriber returns the address of a circuit. The third byte counts to 256, and then the fourth.
func Subscriber(circuit int) netip.Addr { return netip.AddrFrom4([4]byte(destination(circuit))) }

// AddSubscribers spreads the rig's test packets over a number of circuits. A rig for TCP
// gets their addresses at its far end.
func (r *Rig) AddSubscribers(circuits int) error {
	if r.generator != nil {
		r.generator.flows = circuits
		return nil
	}
	far, all := r.star.Leaves[1], &net.IPNet{IP: net.IP{198, 19, 0, 0}, Mask: net.CIDRMask(16, 32)}
	const loopback = 1
	return errors.Join(
		r.Hub.RouteAdd(&netlink.Route{Dst: all, Gw: far.IPv4.AsSlice()}),
		far.RouteAdd(&netlink.Route{Dst: all, LinkIndex: loopback, Type: unix.RTN_LOCAL, Table: unix.RT_TABLE_LOCAL, Scope: netlink.SCOPE_HOST}),
	)
}

// Downloads sends on one connection to each circuit, and times them together after a warm-up.
func (r *Rig) Downloads(ctx context.Context, congestion string, circuits int, warmUp, over time.Duration) (_ Transfer, err error) {
	const buffer = 32 << 10 // so that a thousand connections stay within TCP's memory
	var running sync.WaitGroup
	defer running.Wait()
	senders, receivers, err := r.connectEach(ctx, congestion, circuits)
	defer func() {
		for _, conn := range append(senders, receivers...) {
			err = errors.Join(err, conn.SetLinger(0), conn.Close())
		}
	}()
	if err != nil {
		return Transfer{}, fmt.Errorf("connecting across the hub: %w", err)
	}
	var received atomic.Int64
	// All must stop at once: closing a connection waits for its goroutine, behind those still busy.
	var stopped atomic.Bool
	defer stopped.Store(true)
	block := make([]byte, buffer)
	for i, sender := range senders {
		if err := sender.SetWriteBuffer(buffer); err != nil {
			return Transfer{}, err
		}
		running.Go(func() {
			for err := error(nil); err == nil && !stopped.Load(); {
				_, err = sender.Write(block)
			}
		})
		running.Go(func() {
			into := make([]byte, buffer)
			for err := error(nil); err == nil; {
				var n int
				n, err = receivers[i].Read(into)
				received.Add(int64(n))
			}
		})
	}
	time.Sleep(warmUp)
	return r.timeTransfer(func() (int64, error) {
		before := received.Load()
		time.Sleep(over)
		return received.Load() - before, ctx.Err()
	})
}

// connectEach returns the ends of a connection to each circuit, or on an error those so far.
func (r *Rig) connectEach(ctx context.Context, congestion string, circuits int) (senders, receivers []*net.TCPConn, err error) {
	const patience = 20 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	listener, err := r.star.Leaves[1].Listen(0)
	if err != nil {
		return nil, nil, err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() }) // which also ends Accept
	for i := range circuits {
		sender, err := r.star.Leaves[0].Dial(ctx, "tcp", netip.AddrPortFrom(Subscriber(i), listener.Addr().(*net.TCPAddr).AddrPort().Port()), using(congestion))
		if err != nil {
			return senders, receivers, err
		}
		senders = append(senders, sender.(*net.TCPConn))
		receiver, err := listener.Accept()
		if err != nil {
			return senders, receivers, err
		}
		receivers = append(receivers, receiver.(*net.TCPConn))
	}
	return senders, receivers, nil
}
