//go:build vm

package vm

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// The rate is one that an emulated guest can carry. The queue holds all that
// fills sends, and time is made good if the guest stalls, so TCP falls short of
// the rate only if the router is at fault.
const (
	rateMbit = 4
	rate     = "--rate 4mbit --aqm droptail --limit 400 --catch-up 100ms"
)

// Sizes for a flow's send buffer.
const (
	smallBuffer = 16 << 10
	largeBuffer = 200 << 10 // more than any queue here
)

// noise is what test traffic carries. Its length is prime, so that a stream that
// repeats it shows a misplaced segment.
var noise = func() []byte {
	b := make([]byte, 65521)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}()

func portOf(a net.Addr) uint16 { return netip.MustParseAddrPort(a.String()).Port() }

// answers reports whether the server refuses a connection from the client, as it should.
func (n *network) answers() bool {
	ctx, cancel := context.WithTimeout(n.t.Context(), 500*time.Millisecond)
	defer cancel()
	_, err := n.client.Dial(ctx, "tcp", netip.AddrPortFrom(n.server.address, 1), nil)
	return errors.Is(err, syscall.ECONNREFUSED)
}

// load is TCP flows in one direction.
type load struct {
	received atomic.Int64 // bytes
	senders  []*net.TCPConn
	stop     func()
}

// startLoad starts Reno flows from one node to another, which run until stop or
// the test's end, for at most two minutes. Every byte that arrives is checked.
// The client always connects, so that NAT lets both directions through.
func (n *network) startLoad(from, to *node, flows, buffer int) *load {
	n.t.Helper()
	caller, called := from, to
	if to == n.client {
		caller, called = to, from
	}
	listener, err := called.Listen(0)
	must(n.t, err)
	defer listener.Close()
	var conns []net.Conn
	var running sync.WaitGroup
	l := &load{stop: func() {
		for _, conn := range conns {
			conn.Close()
		}
		running.Wait()
	}}
	n.t.Cleanup(l.stop)
	ctx, cancel := context.WithTimeout(n.t.Context(), 20*time.Second)
	defer cancel()
	for range flows {
		sender, err := caller.Dial(ctx, "tcp", netip.AddrPortFrom(called.address, portOf(listener.Addr())), nil)
		must(n.t, err)
		must(n.t, listener.(*net.TCPListener).SetDeadline(time.Now().Add(20*time.Second)))
		receiver, err := listener.Accept()
		must(n.t, err)
		if caller != from {
			sender, receiver = receiver, sender
		}
		must(n.t, prepareSender(sender.(*net.TCPConn), buffer))
		conns, l.senders = append(conns, sender, receiver), append(l.senders, sender.(*net.TCPConn))
	}
	for i := 0; i < len(conns); i += 2 {
		running.Go(func() { sendNoise(conns[i]) })
		running.Go(func() {
			if !l.receiveNoise(conns[i+1]) {
				n.t.Error("the bytes that arrived are not those that were sent")
			}
		})
	}
	return l
}

func prepareSender(conn *net.TCPConn, buffer int) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno") })
	return errors.Join(failed, err, conn.SetWriteBuffer(buffer), conn.SetLinger(0), conn.SetDeadline(time.Now().Add(2*time.Minute)))
}

func sendNoise(conn net.Conn) {
	for {
		if _, err := conn.Write(noise); err != nil {
			return
		}
	}
}

// receiveNoise reads until the connection ends, and reports whether all was noise.
func (l *load) receiveNoise(conn net.Conn) bool {
	buffer := make([]byte, len(noise))
	for at := 0; ; {
		size, err := conn.Read(buffer[at:])
		if err != nil {
			return true
		}
		if !bytes.Equal(buffer[at:at+size], noise[at:at+size]) {
			return false
		}
		l.received.Add(int64(size))
		at = (at + size) % len(noise)
	}
}

// goodputs measures each load over the same time, in Mbit/s.
func goodputs(over time.Duration, loads ...*load) []float64 {
	mbit, start := make([]float64, len(loads)), time.Now()
	for i, l := range loads {
		mbit[i] = -float64(l.received.Load())
	}
	time.Sleep(over)
	for i, l := range loads {
		mbit[i] = (mbit[i] + float64(l.received.Load())) * 8 / time.Since(start).Seconds() / 1e6
	}
	return mbit
}

// fills checks that TCP from one node to another delivers between a share of the rate and all of it.
func (n *network) fills(from, to *node, share float64) {
	n.t.Helper()
	l := n.startLoad(from, to, 4, smallBuffer)
	defer l.stop()
	time.Sleep(500 * time.Millisecond) // for slow start
	before := n.towards(to)
	mbit := goodputs(2*time.Second, l)[0]
	after := n.towards(to)
	n.t.Logf("TCP to %v: %.2f Mbit/s of %d", to.address, mbit, rateMbit)
	if mbit < share*rateMbit || mbit > rateMbit {
		n.t.Fatalf("that is not from %.0f%% to 100%% of the rate; the port sent %d bytes, its queue went from %d to %d packets, and it was %.2f s late",
			share*100, after.TxBytes-before.TxBytes, before.QueuePackets, after.QueuePackets, after.LateSeconds-before.LateSeconds)
	}
}

// holdsRate checks that TCP gets from 90% to 100% of the rate, each way in turn.
// Headers take 4.4%.
func (n *network) holdsRate() {
	n.t.Helper()
	n.fills(n.client, n.server, 0.9)
	n.fills(n.server, n.client, 0.9)
}

// udpHeaders is the length of the IPv4 and UDP headers.
const udpHeaders = 28

// datagrams sends an IP packet of each size, over that many flows in turn, and
// returns the sizes of those that did not arrive intact within a second or two.
// It keeps few in flight, so that no queue has cause to drop one.
func (n *network) datagrams(from, to *node, flows int, sizes []int) (lost []int) {
	n.t.Helper()
	sink, err := to.ListenUDP(0)
	must(n.t, err)
	defer sink.Close()
	conns := make([]net.Conn, flows)
	for i := range conns {
		conns[i], err = from.Dial(n.t.Context(), "udp", netip.AddrPortFrom(to.address, portOf(sink.LocalAddr())), func(fd int) error {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE) // never fragment
		})
		must(n.t, err)
		defer conns[i].Close()
	}
	const window, enoughLost = 8, 24
	buffer := make([]byte, len(noise))
	for first := 0; first < len(sizes) && len(lost) < enoughLost; first += window {
		inFlight := map[string]int{} // by payload
		for i := first; i < min(first+window, len(sizes)); i++ {
			payload := noise[i:][:sizes[i]-udpHeaders]
			_, err := conns[i%flows].Write(payload)
			must(n.t, err)
			inFlight[string(payload)] = sizes[i]
		}
		must(n.t, sink.SetReadDeadline(time.Now().Add(2*time.Second)))
		for len(inFlight) > 0 {
			size, err := sink.Read(buffer)
			if err != nil {
				break
			}
			delete(inFlight, string(buffer[:size]))
		}
		for _, size := range inFlight {
			lost = append(lost, size)
		}
	}
	return lost
}

// carries checks that a packet of each size crosses each way, and by the router's ports.
func (n *network) carries(flows int, sizes []int) {
	n.t.Helper()
	for from, to := range map[*node]*node{n.client: n.server, n.server: n.client} {
		in, out := n.towards(from), n.towards(to)
		lost := n.datagrams(from, to, flows, sizes)
		if len(lost) > 0 {
			n.t.Fatalf("to %v, packets of these sizes were lost, and perhaps more: %v", to.address, lost)
		}
		received, sent := n.towards(from).RxPackets-in.RxPackets, n.towards(to).TxPackets-out.TxPackets
		if min(received, sent) < uint64(len(sizes)) {
			n.t.Fatalf("to %v, the router received %d and sent %d of %d packets; the rest went round it", to.address, received, sent, len(sizes))
		}
	}
}

// sizesUpTo returns the sizes of UDP packets from the MTU down, in steps.
func sizesUpTo(mtu, step int) (sizes []int) {
	for size := mtu; size >= udpHeaders; size -= step {
		sizes = append(sizes, size)
	}
	return sizes
}

// flood sends UDP payloads of a size from the client to the server, whatever becomes of them.
func (n *network) flood(packets, size int) {
	n.t.Helper()
	sink, err := n.server.ListenUDP(0)
	must(n.t, err)
	n.t.Cleanup(func() { sink.Close() })
	conn, err := n.client.Dial(n.t.Context(), "udp", netip.AddrPortFrom(n.server.address, portOf(sink.LocalAddr())), func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 64<<20) // so that it never waits
	})
	must(n.t, err)
	defer conn.Close()
	for range packets {
		_, err := conn.Write(noise[:size])
		must(n.t, err)
	}
}
