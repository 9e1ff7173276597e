package e2e

import (
	"bytes"
	"context"
	"crypto/sha256"
	bin "encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math"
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
	deadline, received := time.Now().Add(3*patience), make(chan []byte, 1)
	go func() {
		sum := sha256.New()
		if conn, err := listener.Accept(); err == nil {
			_ = conn.SetDeadline(deadline)
			_, _ = io.Copy(sum, conn)
			conn.Close()
		}
		received <- sum.Sum(nil)
	}()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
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
	eventually(n.t, patience, "iperf3 listens", func() bool { return strings.Contains(server.Output(), "listening") })
	client := launch(n.t, n.a.Host, "iperf3", append([]string{"-J", "--connect-timeout", fmt.Sprint(patience.Milliseconds()), "-c", to.String()}, strings.Fields(flags)...)...)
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
// most 15 minutes. After a stall it makes good only a few of those that it missed.
func (n *network) startStream(flows, pps, size int) *stream {
	n.t.Helper()
	return n.startStreamWithin(math.MaxInt64, flows, pps, size)
}

// startWholeStream starts a stream that should lose nothing. It has fewer packets under
// way than any ring holds, so that none overflows while the router is kept from running.
func (n *network) startWholeStream(flows, pps, size int) *stream {
	n.t.Helper()
	return n.startStreamWithin(128, flows, pps, size)
}

func (n *network) startStreamWithin(window int64, flows, pps, size int) *stream {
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
		packet, gap := make([]byte, size), time.Second/time.Duration(pps)
		mostBehind := max(32*gap, 10*time.Millisecond)
		for number, due := 0, time.Duration(0); !stopped.Load() && time.Since(origin) < 15*time.Minute; number, due = number+1, due+gap {
			due = max(due, time.Since(origin)-mostBehind)
			time.Sleep(due - time.Since(origin))
			for s.sent.Load()-s.received.Load() >= window && !stopped.Load() {
				time.Sleep(time.Millisecond)
			}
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

// carries waits until so many more packets have arrived.
func (s *stream) carries(t testing.TB, packets int64) *stream {
	t.Helper()
	want := s.received.Load() + packets
	eventually(t, patience, fmt.Sprint(packets, " more packets arrive"), func() bool { return s.received.Load() >= want })
	return s
}

// arrivesWhole stops the stream and checks that nothing was lost or reordered.
func (s *stream) arrivesWhole(t testing.TB) {
	t.Helper()
	s.stop()
	for deadline := time.Now().Add(patience); s.received.Load() < s.sent.Load() && time.Now().Before(deadline); {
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

// pinNeighbours spares the two leaves of a bridge all ARP, so that only a test's own packets cross.
func (n *network) pinNeighbours() *network {
	n.t.Helper()
	for i, leaf := range n.Leaves {
		link, err := leaf.LinkByName(lab.LeafDevice)
		must(n.t, err)
		run(n.t, n.Leaves[1-i].Host, "ip neigh replace %v lladdr %v dev %s", leaf.IPv4, link.Attrs().HardwareAddr, lab.LeafDevice)
	}
	return n
}

// bytesAt returns a counter of what a leaf has received, as its own kernel has it.
func (n *network) bytesAt(leaf *lab.Leaf) func() uint64 {
	return func() uint64 {
		link, err := leaf.LinkByName(lab.LeafDevice)
		must(n.t, err)
		return link.Attrs().Statistics.RxBytes
	}
}

// linkRate measures what leaves by port b, in Mbit/s. A stall can only lower the figure.
func (n *network) linkRate(over time.Duration) float64 {
	n.t.Helper()
	read, start := n.bytesAt(n.b), time.Now()
	before := read()
	time.Sleep(over)
	return float64(read()-before) * 8 / time.Since(start).Seconds() / 1e6
}

// staysUnder waits until a counter of bytes has grown by what a rate gives in a second,
// and checks that this took no less.
func staysUnder(t testing.TB, mbit float64, counter func() uint64) {
	t.Helper()
	const saved, frames = 50 * time.Millisecond, 3 * 1514 // what a bucket and a delay line may hold at the start
	start, perSecond := time.Now(), mbit*1e6/8
	before, grown := counter(), 0.0
	eventually(t, patience, "traffic flows", func() bool {
		grown = float64(counter() - before)
		return grown >= perSecond
	})
	if took := time.Since(start); grown > perSecond*(took+saved).Seconds()+frames {
		t.Errorf("%.2f Mbit/s, and the rate is %g", grown*8/took.Seconds()/1e6, mbit)
	}
}
