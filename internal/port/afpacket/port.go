// Package afpacket is ports on AF_PACKET sockets, for machines without XDP and
// for user namespaces. Each packet is copied in and out, and the kernel also
// sees a copy of its own.
package afpacket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

const socketBuffer = 16 << 20

// Frames is the most frames that a port holds at once.
const Frames = transmitBatch

// Port is a pair of sockets on a device.
type Port struct {
	ifindex     int
	cache       *frame.Cache
	receiver    receiver
	transmitter transmitter
	overrun     atomic.Uint64
}

// Open opens a device. It receives nothing until Divert, and never receives
// frames from the MAC ignore. cache takes the frames that it holds at Close.
func Open(ifindex int, memory *frame.Memory, cache *frame.Cache, ignore [6]byte) (_ *Port, err error) {
	p := &Port{ifindex: ifindex, cache: cache}
	in, err := Socket(ifindex)
	if err != nil {
		return nil, err
	}
	out, err := Socket(ifindex)
	if err != nil {
		return nil, errors.Join(err, unix.Close(in))
	}
	p.receiver.init(in, memory)
	p.transmitter.init(out, memory)

	notIgnored := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 6},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: binary.BigEndian.Uint32(ignore[:]), Jf: 3},
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: 10},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(binary.BigEndian.Uint16(ignore[4:])), Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 30},
	}
	err = cmp.Or(
		filter(in, notIgnored),
		unix.SetsockoptInt(in, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1),
		unix.SetsockoptInt(in, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1),
		unix.SetsockoptInt(in, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1),
		unix.SetsockoptInt(out, unix.SOL_PACKET, unix.PACKET_QDISC_BYPASS, 1),
	)
	if err == nil && unix.SetsockoptInt(in, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) != nil {
		err = unix.SetsockoptInt(in, unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer) // up to net.core.rmem_max
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("setting up an AF_PACKET socket: %w", err), p.Close())
	}
	return p, nil
}

// Socket returns an AF_PACKET socket that sends on a device and receives nothing.
func Socket(ifindex int) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return -1, fmt.Errorf("opening an AF_PACKET socket: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex}); err != nil {
		return -1, errors.Join(fmt.Errorf("binding an AF_PACKET socket: %w", err), unix.Close(fd))
	}
	return fd, nil
}

// Listen makes a Socket receive every packet on its device.
func Listen(fd, ifindex int) error {
	all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	if err := unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: ifindex, Protocol: all}); err != nil {
		return fmt.Errorf("binding an AF_PACKET socket: %w", err)
	}
	return nil
}

// Divert starts the flow of packets.
func (p *Port) Divert() error { return Listen(p.receiver.fd, p.ifindex) }

// Release stops the flow of packets. The port can still transmit.
func (p *Port) Release() error {
	return filter(p.receiver.fd, []unix.SockFilter{{Code: unix.BPF_RET | unix.BPF_K, K: 0}})
}

func filter(fd int, code []unix.SockFilter) error {
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]})
}

// Device returns the port as the engine uses it.
func (p *Port) Device() port.Device {
	return port.Device{Receivers: []port.Receiver{&p.receiver}, Transmitter: &p.transmitter, Shadowed: true}
}

// Missed returns how many packets were lost before the engine received them.
func (p *Port) Missed() uint64 {
	if stats, err := unix.GetsockoptTpacketStats(p.receiver.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		p.overrun.Add(uint64(stats.Drops)) // reading resets the kernel's count
	}
	return p.overrun.Load() + p.receiver.unusable.Load()
}

// Close closes the sockets. No worker may be using the port.
func (p *Port) Close() error {
	p.cache.Free(p.transmitter.waiting)
	return errors.Join(unix.Close(p.receiver.fd), unix.Close(p.transmitter.fd))
}

// message is struct mmsghdr.
type message struct {
	header unix.Msghdr
	length uint32
	_      uint32
}

// transfer calls recvmmsg or sendmmsg. Neither blocks, so the Go scheduler need
// not hear of it.
func transfer(call uintptr, fd int, messages []message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
