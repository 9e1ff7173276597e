package netdev

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Promiscuous makes a device receive frames for every MAC. That hangs on a
// socket, so it also ends with the process.
func (d Device) Promiscuous() (Undo, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		request := unix.PacketMreq{Ifindex: int32(d.Index), Type: unix.PACKET_MR_PROMISC}
		if err = unix.SetsockoptPacketMreq(fd, unix.SOL_PACKET, unix.PACKET_ADD_MEMBERSHIP, &request); err == nil {
			return func() error { return unix.Close(fd) }, nil
		}
		err = errors.Join(err, unix.Close(fd))
	}
	return nil, fmt.Errorf("turning on promiscuous mode: %w", err)
}
