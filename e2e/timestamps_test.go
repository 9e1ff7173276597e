package e2e

import (
	"math/bits"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
)

// sendStamped sends datagrams from a socket that asks the driver for transmit
// timestamps. The function that it returns counts those that have come.
func sendStamped(t *testing.T, h *lab.Host, family int, to unix.Sockaddr, packets, size int) (stamps func() int) {
	var fd, count int
	must(t, h.Do(func() (err error) {
		fd, err = unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		return err
	}))
	t.Cleanup(func() { must(t, unix.Close(fd)) })
	must(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, unix.SOF_TIMESTAMPING_TX_SOFTWARE|unix.SOF_TIMESTAMPING_SOFTWARE))
	for range packets {
		must(t, unix.Sendto(fd, make([]byte, size), 0, to))
	}
	return func() int {
		for {
			if _, _, err := unix.Recvfrom(fd, make([]byte, 1), unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT); err != nil {
				return count
			}
			count++
		}
	}
}

func TestPTPKeepsItsTimestamps(t *testing.T) {
	t.Parallel()
	const eventPort, syncSize, packets = 319, 44, 20
	n := routed(t)
	run(t, n.Hub, masquerade) // so that what is forwarded leaves as the machine's own packets do
	n.start("--rate", "10mbit")
	port, err := n.Hub.LinkByName("b")
	must(t, err)
	overIPv4 := &unix.SockaddrInet4{Addr: n.b.IPv4.As4(), Port: eventPort}
	overEthernet := &unix.SockaddrLinklayer{
		Ifindex: port.Attrs().Index, Protocol: bits.ReverseBytes16(unix.ETH_P_1588), Halen: 6, Addr: [8]byte{1, 0x1b, 0x19},
	}
	for _, c := range []struct {
		name         string
		from         *lab.Host
		family, size int
		to           unix.Sockaddr
		direct       bool
	}{
		{"IPv4", n.Hub, unix.AF_INET, syncSize, overIPv4, true},
		{"IPv6", n.Hub, unix.AF_INET6, syncSize, &unix.SockaddrInet6{Addr: n.b.IPv6.As16(), Port: eventPort}, true},
		{"Ethernet", n.Hub, unix.AF_PACKET, syncSize, overEthernet, true},
		{"a general message", n.Hub, unix.AF_INET, syncSize, &unix.SockaddrInet4{Addr: n.b.IPv4.As4(), Port: eventPort + 1}, false},
		{"a long packet", n.Hub, unix.AF_INET, 1000, overIPv4, false},
		{"another host's", n.a.Host, unix.AF_INET, syncSize, overIPv4, false},
	} {
		before := n.out().FromKernel
		stamps := sendStamped(t, c.from, c.family, c.to, packets, c.size)
		if c.direct {
			eventually(t, patience, "each message over "+c.name+" has a timestamp", func() bool { return stamps() == packets })
		} else {
			eventually(t, patience, c.name+" is shaped", func() bool { return n.out().FromKernel >= before+packets })
		}
	}
}
