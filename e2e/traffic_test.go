package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	bin "encoding/binary"
	"encoding/json"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
)

// transfer sends random bytes over TCP and checks that the same ones arrive.
func transfer(t testing.TB, from, to *lab.Host, address netip.Addr, size int64) {
	t.Helper()
	listener, err := to.Listen(0)
	must(t, err)
	defer listener.Close()
	deadline, received := time.Now().Add(time.Minute), make(chan []byte, 1)
	go func() {
		sum := sha256.New()
		if conn, err := listener.Accept(); err == nil {
			_ = conn.SetDeadline(deadline)
			_, _ = io.Copy(sum, conn)
			conn.Close()
		}
		received <- sum.Sum(nil)
	}()
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
	defer cancel()
	conn, err := from.Dial(ctx, "tcp", netip.AddrPortFrom(address, netip.MustParseAddrPort(listener.Addr().String()).Port()), nil)
	must(t, err)
	must(t, conn.SetDeadline(deadline))
	sum := sha256.New()
	_, err = io.CopyN(io.MultiWriter(conn, sum), rand.NewChaCha8([32]byte{1}), size)
	must(t, err)
	must(t, conn.Close())
	if !bytes.Equal(<-received, sum.Sum(nil)) {
		t.Fatal("the bytes that arrived are not those that were sent")
	}
}

// startIperf starts iperf3 from a to an address of b. The function that it
// returns waits for the end and gives the goodput in Mbit/s.
func (n *network) startIperf(to netip.Addr, flags string) func() float64 {
	n.t.Helper()
	server := launch(n.t, n.b.Host, "iperf3", "-s", "-1", "--forceflush")
	eventually(n.t, 5*time.Second, "iperf3 listens", func() bool { return strings.Contains(server.Output(), "listening") })
	client := launch(n.t, n.a.Host, "iperf3", append([]string{"-J", "--connect-timeout", "5000", "-c", to.String()}, strings.Fields(flags)...)...)
	return func() float64 {
		n.t.Helper()
		must(n.t, client.Result())
		mbit := iperfGoodput(n.t, client.Output())
		<-server.Exited
		return mbit
	}
}

func iperfGoodput(t testing.TB, output string) float64 {
	t.Helper()
	var report struct {
		Error string
		End   struct {
			Received struct {
				Rate float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		}
	}
	must(t, json.Unmarshal([]byte(output), &report))
	if report.Error != "" {
		t.Fatal(report.Error)
	}
	return report.End.Received.Rate / 1e6
}

// stream is numbered UDP packets from a to b, in several flows.
type stream struct {
	sent, received, reordered atomic.Int64
	mu                        sync.Mutex
	delays                    []time.Duration
	stop                      func()
}

// startStream sends pps packets a second of size bytes until stop, or for at
// most 15 minutes.
func (n *network) startStream(flows, pps, size int) *stream {
	n.t.Helper()
	s, origin := new(stream), time.Now()
	sink, err := n.b.ListenUDP(0)
	must(n.t, err)
	raw, err := sink.SyscallConn()
	must(n.t, err)
	must(n.t, raw.Control(func(fd uintptr) {
		if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) != nil {
			_ = sink.SetReadBuffer(64 << 20)
		}
	}))
	conns := make([]net.Conn, flows)
	for i := range conns {
		conns[i], err = n.a.Dial(n.t.Context(), "udp", netip.AddrPortFrom(n.b.IPv4, netip.MustParseAddrPort(sink.LocalAddr().String()).Port()), nil)
		must(n.t, err)
	}
	var sending, receiving sync.WaitGroup
	var stopped atomic.Bool
	receiving.Go(func() {
		last, packet := make([]uint64, flows), make([]byte, size)
		for {
			if _, err := sink.Read(packet); err != nil {
				return
			}
			number := bin.BigEndian.Uint64(packet)
			if flow := number % uint64(flows); number < last[flow] {
				s.reordered.Add(1)
			} else {
				last[flow] = number
			}
			s.mu.Lock()
			if len(s.delays) < 10000 {
				s.delays = append(s.delays, time.Since(origin)-time.Duration(bin.BigEndian.Uint64(packet[8:])))
			}
			s.mu.Unlock()
			s.received.Add(1)
		}
	})
	sending.Go(func() {
		// One thread on one CPU, so that the sender itself reorders nothing.
		_ = host.Pin(host.AllowedCPUs()[0])
		packet := make([]byte, size)
		for number := 0; !stopped.Load() && time.Since(origin) < 15*time.Minute; number++ {
			time.Sleep(time.Until(origin.Add(time.Duration(number) * time.Second / time.Duration(pps))))
			bin.BigEndian.PutUint64(packet, uint64(number))
			bin.BigEndian.PutUint64(packet[8:], uint64(time.Since(origin)))
			if _, err := conns[number%flows].Write(packet); err == nil {
				s.sent.Add(1)
			}
		}
	})
	s.stop = func() {
		stopped.Store(true)
		sending.Wait()
	}
	n.t.Cleanup(func() {
		s.stop()
		sink.Close()
		receiving.Wait()
		for _, conn := range conns {
			conn.Close()
		}
	})
	return s
}

// arrivesWhole stops the stream and checks that nothing was lost or reordered.
func (s *stream) arrivesWhole(t testing.TB) {
	t.Helper()
	s.stop()
	for deadline := time.Now().Add(3 * time.Second); s.received.Load() < s.sent.Load() && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	if s.sent.Load() == 0 || s.received.Load() != s.sent.Load() || s.reordered.Load() != 0 {
		t.Errorf("sent %d, received %d, reordered %d", s.sent.Load(), s.received.Load(), s.reordered.Load())
	}
}

// warm resolves the neighbours on the path from a to b.
func (n *network) warm() *network {
	n.t.Helper()
	transfer(n.t, n.a.Host, n.b.Host, n.b.IPv4, 1)
	time.Sleep(30 * time.Millisecond)
	return n
}

// linkRate measures what leaves by port b, in Mbit/s, as b's own kernel counts it.
func (n *network) linkRate(over time.Duration) float64 {
	n.t.Helper()
	read := func() (uint64, time.Time) {
		link, err := n.b.LinkByName(lab.LeafDevice)
		must(n.t, err)
		return link.Attrs().Statistics.RxBytes, time.Now()
	}
	before, start := read()
	time.Sleep(over)
	after, end := read()
	return float64(after-before) * 8 / end.Sub(start).Seconds() / 1e6
}
