package tap

import (
	"encoding/binary"
	"fmt"

	"golang.org/x/sys/unix"
)

// Inbound is the way back for packets from the line that leave by no port. It implements port.Kernel.
type Inbound struct{ tap *Tap }

// Inbound returns the TAP's way back, which lasts as long as the TAP.
func (t *Tap) Inbound() (_ Inbound, err error) {
	const buffer = 4 << 20 // so that the interface's own queue fills first
	if t.onward < 0 {
		if t.onward, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
			return Inbound{}, fmt.Errorf("opening an AF_PACKET socket: %w", err)
		}
		err = unix.SetsockoptInt(t.onward, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, buffer)
	}
	return Inbound{t}, err
}

// Inject gives a packet for the machine back to the port, with the group bit of its source MAC
// set. By that the port's entry program knows that it has been here, and clears it again.
//
// That program takes no packet with the bit set. One that has it was leaving by another
// interface, whose index ends the MAC. Linux gives it that interface's own MAC again.
func (in Inbound) Inject(packet []byte) error {
	const sourceAt, indexAt, etherTypeAt, groupBit = 6, 8, 12, 1
	if packet[sourceAt]&groupBit == 0 {
		packet[sourceAt] |= groupBit
		_, err := unix.Write(in.tap.fd, packet)
		return err
	}
	to := unix.SockaddrLinklayer{
		Ifindex: int(binary.NativeEndian.Uint32(packet[indexAt:])), Protocol: binary.NativeEndian.Uint16(packet[etherTypeAt:]), Halen: sourceAt, Addr: [8]byte(packet),
	}
	return unix.Sendto(in.tap.onward, packet[etherTypeAt+2:], 0, &to)
}
