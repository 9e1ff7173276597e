package netdev

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Hold is an arrangement that lasts until it is closed or the process ends.
type Hold int

// Close ends the arrangement.
func (h Hold) Close() error { return unix.Close(int(h)) }

// ErrClaimed is wrapped by the error for a port that another router has.
var ErrClaimed = errors.New("another router is using this interface")

// Claim keeps other routers off a device. The claim is a name in the abstract
// socket space, which is the network namespace's own.
func Claim(d Device) (Hold, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("claiming the interface: %w", err)
	}
	if err = unix.Bind(fd, &unix.SockaddrUnix{Name: claimName(d)}); err == nil {
		return Hold(fd), nil
	}
	if errors.Is(err, unix.EADDRINUSE) {
		err = fmt.Errorf("%w; stop that one first, or change it with `router set`", ErrClaimed)
	}
	return -1, errors.Join(err, unix.Close(fd))
}

func claimName(d Device) string { return fmt.Sprintf("@weir/port/%d", d.Index) }

// Claimed reports whether a router has claimed a device.
func Claimed(d Device) bool {
	sockets, _ := os.ReadFile("/proc/thread-self/net/unix") // without it, Claim still finds out
	return strings.Contains(string(sockets), " "+claimName(d)+"\n")
}

// Promiscuous makes a device receive frames for every MAC.
func Promiscuous(d Device) (Hold, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		request := unix.PacketMreq{Ifindex: int32(d.Index), Type: unix.PACKET_MR_PROMISC}
		if err = unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request); err == nil {
			return Hold(fd), nil
		}
		err = errors.Join(err, unix.Close(fd))
	}
	return -1, fmt.Errorf("turning on promiscuous mode: %w", err)
}
