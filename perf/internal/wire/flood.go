package wire

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/packet"
)

// segments is how many frames the kernel cuts from one write. A veth's ring holds 256.
const segments = 64

// ErrNoFlood means that the kernel will not cut up a packet socket's writes.
var ErrNoFlood = errors.New("the flood needs Linux 6.2")

// flood sends Small frames faster than a Generator can, which on a veth costs as
// much as forwarding them. It writes long UDP packets for the kernel to cut up,
// so that the veth's other end receives a batch in each software interrupt.
type flood struct {
	fd     int
	writes [][]byte
}

// newFlood opens a veth of the calling thread's namespace, and turns its offloads off.
func newFlood(name string, to net.HardwareAddr, flows int) (*flood, error) {
	d, err := netdev.Probe(name)
	if err != nil {
		return nil, err
	}
	if err := netdev.SetOffloads(d.Index, []string{"tx-udp-segmentation", "tx-checksum-ip-generic"}, false); err != nil {
		return nil, err
	}
	const udpAt, checksumAt = packet.EthernetSize + packet.IPv4Size, 6
	payload := Small.Lengths[0] - stampAt
	header := []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_UDP_L4}
	for _, field := range []int{stampAt, payload, udpAt, checksumAt} {
		header = binary.NativeEndian.AppendUint16(header, uint16(field))
	}
	f := &flood{writes: make([][]byte, flows)}
	for flow := range f.writes {
		long, err := Packet(d.MAC, to, destination(flow), flow, stampAt+segments*payload)
		if err != nil {
			return nil, err
		}
		pseudo := packet.FindIP(long).PseudoSum(packet.UDP, len(long)-udpAt)
		binary.BigEndian.PutUint16(long[udpAt+checksumAt:], pseudo)
		f.writes[flow] = slices.Concat(header, long)
	}
	if f.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, fmt.Errorf("opening a packet socket: %w", err)
	}
	if err := cmp.Or(unix.SetsockoptInt(f.fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1), unix.Bind(f.fd, &unix.SockaddrLinklayer{Ifindex: d.Index})); err != nil {
		return nil, errors.Join(fmt.Errorf("binding a packet socket to %s: %w", name, err), f.close())
	}
	return f, nil
}

func (f *flood) close() error { return unix.Close(f.fd) }

// send floods from a thread on cpu, and returns how many frames it sent.
func (f *flood) send(ctx context.Context, cpu int, over time.Duration) (sent uint64, err error) {
	pinned := OnCPU(cpu, func() {
		for i, start := 0, time.Now(); err == nil && time.Since(start) < over && ctx.Err() == nil; i++ {
			switch _, failed := unix.Write(f.fd, f.writes[i%len(f.writes)]); {
			case failed == nil:
				sent += segments
			case errors.Is(failed, unix.EINVAL):
				err = ErrNoFlood
			case !errors.Is(failed, unix.ENOBUFS) && !errors.Is(failed, unix.EINTR):
				err = fmt.Errorf("sending a flood: %w", failed)
			}
		}
	})
	return sent, cmp.Or(pinned, err, ctx.Err())
}
