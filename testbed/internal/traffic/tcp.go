package traffic

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// A connection starts with its flow's number, or webID.
const webID = math.MaxUint32

// MaxTransfers bounds the web transfers under way; further ones count as unfinished.
const MaxTransfers = 500

var zeros [32 << 10]byte

// UsableCongestion returns an error if the kernel has no such congestion control.
func UsableCongestion(name string) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	// EPERM says that it exists, and in its own namespaces the testbed may use it.
	if err = unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name); err == nil || errors.Is(err, unix.EPERM) {
		return unix.Close(fd)
	}
	available, _ := os.ReadFile("/proc/sys/net/ipv4/tcp_available_congestion_control") // only to improve the message
	return errors.Join(fmt.Errorf("this kernel has no congestion control %.20q; load its module, or use one of: %s", name, strings.TrimSpace(string(available))), unix.Close(fd))
}

func (l *Load) dial(ctx context.Context, from *lab.Host, to netip.Addr, t scenario.Traffic, id uint32) (net.Conn, error) {
	conn, err := from.Dial(ctx, "tcp4", netip.AddrPortFrom(to, tcpPort), func(fd int) (err error) {
		if l.cell.Hosts.AccessRate > 0 && id != webID {
			err = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(accessLink(id)))
		}
		return cmp.Or(err,
			unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, t.Congestion),
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, t.Packet-40),
			// Keep little unsent, or a thousand flows would buffer gigabytes.
			unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, 4*len(zeros)),
			// Close at once, so that a flow that stops sends no more.
			unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}),
		)
	})
	if err != nil {
		return nil, err
	}
	// Go turns Nagle's algorithm off, which would end each write with a short segment.
	if tcp, ok := conn.(*net.TCPConn); ok && id != webID {
		err = tcp.SetNoDelay(false)
	}
	if err == nil {
		_, err = conn.Write(binary.BigEndian.AppendUint32(nil, id))
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// bulk sends without pause. A flow that congestion times out starts again.
func (l *Load) bulk(ctx context.Context, from *lab.Host, to netip.Addr, t scenario.Traffic, id int) error {
	for {
		conn, err := l.dial(ctx, from, to, t, uint32(id))
		if err == nil {
			done := closeWith(ctx, conn)
			l.flows[id].use(conn)
			for err == nil {
				_, err = conn.Write(zeros[:])
			}
			l.flows[id].use(nil)
			done()
		}
		if !errors.Is(err, unix.ETIMEDOUT) && !errors.Is(err, unix.ECONNRESET) {
			return err
		}
	}
}

// browse starts transfers as a Poisson process. Each has its own connection, and
// ends when the receiver has read it all and closed.
func (l *Load) browse(ctx context.Context, from *lab.Host, t scenario.Traffic, random *rand.Rand) error {
	var transfers sync.WaitGroup
	defer transfers.Wait()
	places := make(chan struct{}, MaxTransfers)
	least := t.LeastTime(l.cell.Capacity())
	for next := t.Start; ; {
		if next += t.TransferGap(random); !sleep(ctx, next-l.Now()) {
			return nil
		}
		i := l.begin(&l.transfers, least)
		if len(places) == MaxTransfers {
			continue
		}
		places <- struct{}{}
		transfers.Go(func() {
			if l.transfer(ctx, from, t) == nil {
				l.end(&l.transfers, i)
			}
			<-places
		})
	}
}

func (l *Load) transfer(ctx context.Context, from *lab.Host, t scenario.Traffic) error {
	conn, err := l.dial(ctx, from, l.receiver, t, webID)
	if err != nil {
		return err
	}
	defer closeWith(ctx, conn)()
	for left := t.Size - 4; left > 0 && err == nil; left -= len(zeros) {
		_, err = conn.Write(zeros[:min(left, len(zeros))])
	}
	if tcp, ok := conn.(*net.TCPConn); ok && err == nil {
		if err = tcp.CloseWrite(); err == nil {
			_, err = io.Copy(io.Discard, conn)
		}
	}
	return err
}

func (l *Load) accept(listener net.Listener) {
	defer closeWith(l.ctx, listener)()
	for {
		conn, err := listener.Accept()
		if err != nil {
			l.cancel(fmt.Errorf("the receiver failed: %w", err))
			return
		}
		l.running.Go(func() {
			defer closeWith(l.ctx, conn)()
			l.receive(conn)
		})
	}
}

func (l *Load) receive(conn net.Conn) {
	buffer, counter := make([]byte, len(zeros)), &l.web
	if _, err := io.ReadFull(conn, buffer[:4]); err != nil {
		return
	}
	if id := binary.BigEndian.Uint32(buffer); int64(id) < int64(len(l.flows)) {
		counter = &l.flows[id].delivered
	}
	for {
		n, err := conn.Read(buffer)
		if counter.Add(int64(n)); err != nil {
			return
		}
	}
}
