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

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/nettest/lab"
)

const tcpBlock = 128 << 10

// UseGRO takes TSO from the two ends, and has the hub merge what it receives, as a NIC does.
// A veth merges only if its peer has no kind of TSO at all.
func (r *Rig) UseGRO() error {
	set := func(h *lab.Host, device string, on bool, offloads ...string) error {
		return h.Do(func() error {
			d, err := netdev.Probe(device)
			if err != nil {
				return err
			}
			return netdev.SetOffloads(d.Index, offloads, on)
		})
	}
	var err error
	for _, leaf := range r.star.Leaves {
		err = errors.Join(err,
			set(leaf.Host, lab.LeafDevice, false, "tx-tcp-segmentation", "tx-tcp6-segmentation", "tx-tcp-ecn-segmentation", "tx-tcp-mangleid-segmentation"),
			set(r.Hub, leaf.Port, true, "rx-gro"))
	}
	return err
}

// Transfer is what TCP's receivers read in a time.
type Transfer struct {
	Bytes, Seconds float64
	// CPUSeconds is how long the rig's two CPUs were not idle meanwhile, whatever ran there.
	CPUSeconds float64
}

// Gbps returns the rate.
func (t Transfer) Gbps() float64 { return 8 * t.Bytes / t.Seconds / 1e9 }

// timeTransfer times a function that returns the bytes that were read while it ran.
func (r *Rig) timeTransfer(read func() (int64, error)) (Transfer, error) {
	idleBefore, err1 := r.idleSeconds()
	start := time.Now()
	bytes, err2 := read()
	seconds := time.Since(start).Seconds()
	idleAfter, err3 := r.idleSeconds()
	return Transfer{float64(bytes), seconds, 2*seconds - (idleAfter - idleBefore)}, errors.Join(err1, err2, err3)
}

// using gives a socket a congestion control, so that the machine's default plays no part.
func using(congestion string) func(fd int) error {
	return func(fd int) error {
		if err := unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestion); err != nil {
			return fmt.Errorf("choosing the congestion control %s, which the module tcp_%[1]s has: %w", congestion, err)
		}
		return nil
	}
}

// BulkTCP sends on one connection across the hub, and times it after a warm-up. The kernel
// places both ends on whichever CPUs it likes.
func (r *Rig) BulkTCP(ctx context.Context, congestion string, warmUp, over time.Duration) (Transfer, error) {
	sender, receiver, err := r.connect(ctx, congestion)
	if err != nil {
		return Transfer{}, fmt.Errorf("connecting across the hub: %w", err)
	}
	var sending sync.WaitGroup
	sending.Go(func() {
		block := make([]byte, tcpBlock)
		for err := error(nil); err == nil; { // until it is closed
			_, err = sender.Write(block)
		}
	})
	_, err1 := readFor(receiver, warmUp)
	t, err2 := r.timeTransfer(func() (int64, error) { return readFor(receiver, over) })
	// Without lingering, nothing unsent is left to disturb the next trial.
	err = errors.Join(err1, err2, sender.(*net.TCPConn).SetLinger(0), sender.Close(), receiver.Close(), ctx.Err())
	sending.Wait()
	return t, err
}

// connect returns the two ends of a connection, which is translated if the hub masquerades.
func (r *Rig) connect(ctx context.Context, congestion string) (sender, receiver net.Conn, err error) {
	const patience = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	source, sink := r.star.Leaves[0], r.star.Leaves[1]
	listener, err := sink.Listen(0)
	if err != nil {
		return nil, nil, err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() }) // which also ends Accept
	sender, err = source.Dial(ctx, "tcp", netip.AddrPortFrom(sink.IPv4, listener.Addr().(*net.TCPAddr).AddrPort().Port()), using(congestion))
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

// readFor reads for a time.
func readFor(conn net.Conn, over time.Duration) (bytes int64, err error) {
	block := make([]byte, tcpBlock)
	for err = conn.SetReadDeadline(time.Now().Add(over)); err == nil; {
		var n int
		n, err = conn.Read(block)
		bytes += int64(n)
	}
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, fmt.Errorf("receiving TCP: %w", err)
	}
	return bytes, nil
}
