package traffic

import (
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"time"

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

// flood sends frames at a constant rate, or at that rate in bursts.
func (l *Load) flood(ctx context.Context, from *lab.Host, t scenario.Traffic) error {
	conn, err := l.dialUDP(ctx, from, t, udpPort)
	if err != nil {
		return err
	}
	defer closeWith(ctx, conn)()
	gap := float64(8*(t.Packet+packet.EthernetSize)) / float64(t.Rate) * float64(time.Second)
	for i := 0.0; err == nil; i++ {
		at := time.Duration(i * gap)
		if t.On > 0 {
			at += at / t.On * t.Off
		}
		if !sleep(ctx, t.Start+at-l.Now()) {
			break
		}
		_, err = conn.Write(zeros[:t.Packet-packet.IPv4Size-8])
	}
	return err
}

func (l *Load) absorb(conn *net.UDPConn) {
	for buffer := make([]byte, 2048); ; {
		n, err := conn.Read(buffer)
		if l.udp.Add(int64(max(n, 0))); err != nil {
			return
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
	for i := 0.0; err == nil && sleep(ctx, t.Start+time.Duration(i/t.PerSecond*float64(time.Second))-l.Now()); i++ {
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
