package wire

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/nettest/lab"
)

const (
	tcpBlock = 128 << 10
	// slowStart is left out of a measurement.
	slowStart = 50 * time.Millisecond
)

// SetTSO says whether the two ends may send TCP packets longer than the MTU.
// An XDP program on the hub's end of a veth forbids that in any case.
func (r *Rig) SetTSO(on bool) (err error) {
	for _, leaf := range r.star.Leaves {
		err = errors.Join(err, leaf.Do(func() error {
			d, err := netdev.Probe(lab.LeafDevice)
			if err != nil {
				return err
			}
			return netdev.SetOffloads(d.Index, []string{"tx-tcp-segmentation"}, on)
		}))
	}
	return err
}

// BulkTCP sends on one connection across the hub, and returns the bits a second
// that the receiver read. The kernel places both ends on whichever CPUs it likes.
func (r *Rig) BulkTCP(ctx context.Context, over time.Duration) (float64, error) {
	sender, receiver, err := r.connect(ctx)
	if err != nil {
		return 0, fmt.Errorf("connecting across the hub: %w", err)
	}
	var sending sync.WaitGroup
	sending.Go(func() {
		block := make([]byte, tcpBlock)
		for err := error(nil); err == nil; { // until it is closed
			_, err = sender.Write(block)
		}
	})
	_, err1 := readFor(receiver, slowStart)
	bits, err2 := readFor(receiver, over)
	// Without lingering, nothing unsent is left to disturb the next trial.
	err = errors.Join(err1, err2, sender.(*net.TCPConn).SetLinger(0), sender.Close(), receiver.Close(), ctx.Err())
	sending.Wait()
	return bits, err
}

// connect returns the two ends of a connection, which is translated if the hub masquerades.
func (r *Rig) connect(ctx context.Context) (sender, receiver net.Conn, err error) {
	const patience = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	source, sink := r.star.Leaves[0], r.star.Leaves[1]
	listener, err := sink.Listen(0)
	if err != nil {
		return nil, nil, err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() }) // which also ends Accept
	sender, err = source.Dial(ctx, "tcp", netip.AddrPortFrom(sink.IPv4, listener.Addr().(*net.TCPAddr).AddrPort().Port()), nil)
	if err != nil {
		return nil, nil, err
	}
	receiver, err = listener.Accept()
	if err != nil {
		return nil, nil, errors.Join(err, sender.Close())
	}
	from := receiver.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()
	if r.masquerades && from != sink.Gateway4 {
		return nil, nil, errors.Join(fmt.Errorf("it came from %v, untranslated", from), sender.Close(), receiver.Close())
	}
	return sender, receiver, nil
}

// readFor reads for a time, and returns the bits a second.
func readFor(conn net.Conn, over time.Duration) (float64, error) {
	block, start, total := make([]byte, tcpBlock), time.Now(), 0
	err := conn.SetReadDeadline(start.Add(over))
	for err == nil {
		var n int
		n, err = conn.Read(block)
		total += n
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, fmt.Errorf("receiving TCP: %w", err)
	}
	return 8 * float64(total) / time.Since(start).Seconds(), nil
}
