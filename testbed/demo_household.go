package testbed

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
)

const (
	downloadPort = 5001
	pingPort     = 5002
	pingPeriod   = 50 * time.Millisecond
)

// household is one subscriber's traffic: downloads, and a ping beside them.
type household struct {
	address netip.Addr
	flows   int

	received atomic.Int64
	answered atomic.Int64
	pings    []time.Duration // read only once the traffic has ended
}

func (h *household) medianPing(from, to int) string {
	pings := slices.Sorted(slices.Values(h.pings[from:to]))
	if len(pings) == 0 {
		return "lost"
	}
	return fmt.Sprintf("%.1f", millis(pings[len(pings)/2]))
}

// downloads is the traffic between the households' host and a server.
type downloads struct {
	ctx         context.Context
	fail        context.CancelCauseFunc
	running     sync.WaitGroup
	lan, server *lab.Leaf
}

// whileDownloading gives the households their addresses on lan, and runs their
// traffic for as long as watch takes. A failure of it ends watch's context.
func whileDownloading(ctx context.Context, lan, server *lab.Leaf, homes []*household, watch func(context.Context) error) error {
	d := &downloads{lan: lan, server: server}
	d.ctx, d.fail = context.WithCancelCause(ctx)
	defer d.running.Wait()
	defer d.fail(nil)
	if err := d.serve(); err != nil {
		return err
	}
	for _, h := range homes {
		if err := d.start(h); err != nil {
			return err
		}
	}
	return watch(d.ctx)
}

// repeat calls step until it fails, and closes its socket when the traffic ends.
func (d *downloads) repeat(socket io.Closer, step func() error) {
	context.AfterFunc(d.ctx, func() { _ = socket.Close() }) // nothing waits to be flushed
	d.running.Go(func() {
		var err error
		for err == nil {
			err = step()
		}
		d.fail(fmt.Errorf("the traffic failed: %w", err)) // no effect once it has ended
	})
}

func (d *downloads) serve() error {
	listener, err := d.server.Listen(downloadPort)
	if err != nil {
		return err
	}
	data := make([]byte, 32<<10)
	d.repeat(listener, func() error {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		d.repeat(conn, func() error {
			_, err := conn.Write(data)
			return err
		})
		return useCubic(conn.(*net.TCPConn))
	})
	echo, err := d.server.ListenUDP(pingPort)
	if err != nil {
		return err
	}
	ping := make([]byte, 8)
	d.repeat(echo, func() error {
		n, from, err := echo.ReadFromUDPAddrPort(ping)
		if err == nil {
			_, err = echo.WriteToUDPAddrPort(ping[:n], from)
		}
		return err
	})
	return nil
}

func useCubic(conn *net.TCPConn) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	var refused error
	err = raw.Control(func(fd uintptr) {
		refused = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic")
	})
	return errors.Join(err, refused)
}

func (d *downloads) start(h *household) error {
	device, err := d.lan.LinkByName(lab.LeafDevice)
	if err != nil {
		return err
	}
	if err := d.lan.AddrAdd(device, &netlink.Addr{IPNet: netlink.NewIPNet(h.address.AsSlice())}); err != nil {
		return err
	}
	dial := func(network string, port uint16) (net.Conn, error) {
		return d.lan.Dial(d.ctx, network, netip.AddrPortFrom(d.server.IPv4, port), func(fd int) error {
			return unix.Bind(fd, &unix.SockaddrInet4{Addr: h.address.As4()})
		})
	}
	for range h.flows {
		conn, err := dial("tcp4", downloadPort)
		if err != nil {
			return err
		}
		buffer := make([]byte, 32<<10)
		d.repeat(conn, func() error {
			n, err := conn.Read(buffer)
			h.received.Add(int64(n))
			return err
		})
	}
	conn, err := dial("udp4", pingPort)
	if err != nil {
		return err
	}
	origin, reply := time.Now(), make([]byte, 8)
	d.repeat(conn, func() error {
		time.Sleep(pingPeriod)
		_, err := conn.Write(binary.BigEndian.AppendUint64(nil, uint64(time.Since(origin))))
		return err
	})
	d.repeat(conn, func() error {
		_, err := conn.Read(reply)
		if err == nil {
			h.pings = append(h.pings, time.Since(origin)-time.Duration(binary.BigEndian.Uint64(reply)))
			h.answered.Add(1)
		}
		return err
	})
	return nil
}
