package traffic

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

func (l *Load) dialUDP(ctx context.Context, from *lab.Host, t scenario.Traffic, port uint16) (net.Conn, error) {
	return from.Dial(ctx, "udp4", netip.AddrPortFrom(l.receiver, port), func(fd int) error {
		if !t.ECN {
			return nil
		}
		return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_TOS, 2) // ECT(0)
	})
}

// flood sends the cell's i-th traffic at a constant rate, or at that rate in bursts. A
// packet starts with i+1 if its fate counts, and otherwise with 0.
func (l *Load) flood(ctx context.Context, from *lab.Host, i int) error {
	t := l.cell.Traffic[i]
	conn, err := l.dialUDP(ctx, from, t, udpPort)
	if err != nil {
		return err
	}
	defer closeWith(ctx, conn)()
	payload := make([]byte, t.Packet-packet.IPv4Size-8)
	for n := 0; err == nil && sleep(ctx, t.PacketTime(n)-l.Now()); n++ {
		if payload[0] = 0; l.cell.Judges(t.PacketTime(n)) {
			payload[0] = byte(i + 1)
			l.datagrams[i].sent.Add(1)
		}
		_, err = conn.Write(payload)
	}
	return err
}

func (l *Load) absorb(conn *net.UDPConn) {
	for buffer := make([]byte, 2048); ; {
		n, err := conn.Read(buffer)
		if l.udp.Add(int64(max(n, 0))); err != nil {
			return
		}
		if i := int(buffer[0]) - 1; i >= 0 && i < len(l.datagrams) {
			l.datagrams[i].arrived.Add(1)
		}
	}
}

// probe sends small packets that the receiver echoes.
func (l *Load) probe(ctx context.Context, from *lab.Host, t scenario.Traffic) error {
	conn, err := l.dialUDP(ctx, from, t, echoPort)
	if err != nil {
		return err
	}
	defer closeWith(ctx, conn)()
	l.running.Go(func() {
		for reply := make([]byte, 4); ; l.end(&l.probes, int(binary.BigEndian.Uint32(reply))) {
			if _, err := conn.Read(reply); err != nil {
				return
			}
		}
	})
	for i := 0; err == nil && sleep(ctx, t.PacketTime(i)-l.Now()); i++ {
		_, err = conn.Write(binary.BigEndian.AppendUint32(nil, uint32(l.begin(&l.probes, t.RTT))))
	}
	return err
}

func echo(conn *net.UDPConn) {
	for buffer := make([]byte, 64); ; {
		n, from, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		_, _ = conn.WriteToUDPAddrPort(buffer[:n], from) // the prober counts it as lost
	}
}
