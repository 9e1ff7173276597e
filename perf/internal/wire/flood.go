package wire

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/kernel"
)

// segments is how many frames the kernel cuts from one write. A veth's ring holds 256.
const segments = 64

// flood sends Small frames faster than a Generator can, which on a veth pays as
// much for a frame as a forwarder does. It writes long UDP packets for the kernel
// to cut up, so that the other end receives a batch in each software interrupt.
type flood struct {
	fd      int
	payload []byte
}

// newFlood sends from the calling thread's namespace, whose veth must not cut packets itself.
func newFlood(veth string) (*flood, error) {
	d, err := kernel.Probe(veth)
	if err != nil {
		return nil, err
	}
	if err := kernel.SetOffloads(d.Index, []string{"tx-udp-segmentation"}, false); err != nil {
		return nil, err
	}
	each := Small.Lengths[0] - stampAt
	f := &flood{payload: make([]byte, segments*each)}
	if f.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, fmt.Errorf("opening a UDP socket: %w", err)
	}
	if err := unix.SetsockoptInt(f.fd, unix.SOL_UDP, unix.UDP_SEGMENT, each); err != nil {
		return nil, errors.Join(fmt.Errorf("asking for UDP segmentation: %w", err), f.close())
	}
	return f, nil
}

func (f *flood) close() error { return unix.Close(f.fd) }

// send floods from a thread on cpu, and returns how many frames it sent.
func (f *flood) send(ctx context.Context, cpu int, over time.Duration) (sent uint64, err error) {
	pinned := OnCPU(cpu, func() {
		to := &unix.SockaddrInet4{Port: testPort}
		for i, start := 0, time.Now(); err == nil && time.Since(start) < over && ctx.Err() == nil; i++ {
			to.Addr = [4]byte(destination(i % flows))
			switch failed := unix.Sendto(f.fd, f.payload, unix.MSG_DONTWAIT, to); {
			case failed == nil:
				sent += segments
			case !errors.Is(failed, unix.EAGAIN):
				err = fmt.Errorf("sending a flood: %w", failed)
			}
		}
	})
	return sent, cmp.Or(pinned, err, ctx.Err())
}
