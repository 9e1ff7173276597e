package e2e

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// isp is a network in which a is the Internet and b is all the subscribers. Besides its
// own addresses, b has all of 198.19.0.0/16.
type isp struct {
	*network
	devices, topology string // paths
}

func newISP(n *network) *isp {
	run(n.t, n.b.Host, "ip route add local 198.19.0.0/16 dev lo")
	if n.mode == spec.Route {
		run(n.t, n.Hub, "ip route add 198.19.0.0/16 via %v", n.b.IPv4)
	} else {
		run(n.t, n.a.Host, "ip route add 198.19.0.0/16 via %v", n.b.IPv4)
	}
	folder := n.t.TempDir()
	return &isp{n.withoutTSO(), filepath.Join(folder, "ShapedDevices.csv"), filepath.Join(folder, "network.json")}
}

// write replaces the files. A row gives each rate once, for both directions, and is
// "ID,parent,IPv4,IPv6,minimum,maximum,sqm".
func (n *isp) write(topology string, rows ...string) *isp {
	var devices strings.Builder
	devices.WriteString("Circuit ID,Parent Node,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps,sqm\n")
	for _, row := range rows {
		cell := strings.Split(row, ",")
		fmt.Fprintln(&devices, strings.Join(slices.Concat(cell[:5], cell[4:6], cell[5:]), ","))
	}
	must(n.t, errors.Join(os.WriteFile(n.devices, []byte(devices.String()), 0o600), os.WriteFile(n.topology, []byte("{"+topology+"}"), 0o600)))
	return n
}

// node returns an entry of network.json.
func node(name string, mbit int, children ...string) string {
	return fmt.Sprintf(`%q: {"downloadBandwidthMbps": %d, "uploadBandwidthMbps": %[2]d, "children": {%s}}`, name, mbit, strings.Join(children, ","))
}

func (n *isp) start(flags ...string) *isp {
	n.t.Helper()
	n.network.start(append([]string{"--rate", "1gbit", "--subscribers", n.devices, "--topology", n.topology, "--subscriber-port", "b"}, flags...)...)
	return n
}

func (n *isp) reload() (printed string, err error) {
	out, err := exec.Command(binary, "reload", "--control", n.router.Control).CombinedOutput()
	return string(out), err
}

func (n *isp) circuits(q status.CircuitQuery) status.Subscribers {
	n.t.Helper()
	s, err := control.AskCircuits(n.router.Control, q)
	must(n.t, err)
	return s
}

func (n *isp) circuit(id string) status.Circuit {
	n.t.Helper()
	return n.circuits(status.CircuitQuery{ID: id}).Circuits[0]
}

// load is TCP flows of one subscriber.
type load struct {
	received atomic.Int64
	senders  []*net.TCPConn
}

// connect opens a connection, which lasts until the test ends. The subscriber connects, so that NAT lets it through.
func (n *isp) connect(address string, d subscriber.Direction) (sender, receiver net.Conn) {
	n.t.Helper()
	listener, err := n.a.Listen(0)
	must(n.t, err)
	defer listener.Close()
	from, server := netip.MustParseAddr(address), n.a.IPv6
	local := unix.Sockaddr(&unix.SockaddrInet6{Addr: from.As16()})
	if from.Is4() {
		local, server = &unix.SockaddrInet4{Addr: from.As4()}, n.a.IPv4
	}
	near, err := n.b.Dial(n.t.Context(), "tcp", netip.AddrPortFrom(server, listener.Addr().(*net.TCPAddr).AddrPort().Port()), func(fd int) error { return unix.Bind(fd, local) })
	must(n.t, err)
	far, err := listener.Accept()
	must(n.t, err)
	n.t.Cleanup(func() { near.Close(); far.Close() })
	if d == subscriber.Down {
		return far, near
	}
	return near, far
}

// startLoad starts CUBIC flows, which run until the test ends or for at most five minutes.
func (n *isp) startLoad(address string, d subscriber.Direction, flows int) *load {
	n.t.Helper()
	l := new(load)
	for range flows {
		sender, receiver := n.connect(address, d)
		l.senders = append(l.senders, sender.(*net.TCPConn))
		raw, err := sender.(*net.TCPConn).SyscallConn()
		must(n.t, err)
		must(n.t, raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") }))
		must(n.t, errors.Join(err, sender.(*net.TCPConn).SetLinger(0), sender.SetDeadline(time.Now().Add(5*time.Minute))))
		go io.Copy(sender, rand.NewChaCha8([32]byte{})) //nolint:errcheck // both end when they are closed
		go io.Copy(l, receiver)                         //nolint:errcheck // likewise
	}
	return l
}

func (l *load) Write(b []byte) (int, error) {
	l.received.Add(int64(len(b)))
	return len(b), nil
}

// meter starts a measurement. The function that it returns gives the Mbit/s since, of the
// frames that carried what was received.
func (l *load) meter() func() float64 {
	const framePerPayload = 1514.0 / 1448
	before, start := l.received.Load(), time.Now()
	return func() float64 {
		return float64(l.received.Load()-before) * framePerPayload * 8 / time.Since(start).Seconds() / 1e6
	}
}

// plan is a circuit on a full access point, its load, and its share of that in Mbit/s.
type plan struct {
	row   string
	flows int
	want  float64
}

// The minimums take 20 of the access point's 40. Of the rest, capped can use only 2,
// which leaves 6 for each other if they share equally.
var plans = []plan{
	{"capped,AP,198.19.0.1,,2,4,", 2, 4},
	{"gold,AP,198.19.0.2,,14,100,", 2, 20},
	{"greedy,AP,198.19.0.3,,2,50,", 8, 8},
	{"modest,AP,198.19.0.4,,2,50,", 1, 8},
}

// startPlans starts a router with the plans, and beside them an idle circuit at 198.19.0.5.
func startPlans(n *network, flags ...string) *isp {
	rows := []string{"quiet,AP,198.19.0.5,,0,10,"}
	for _, p := range plans {
		rows = append(rows, p.row)
	}
	return newISP(n).write(node("Tower", 100, node("AP", 40)), rows...).start(append(flags, "--share", "equal", "--delay", "2ms", "--catch-up", "20ms")...)
}

func (n *isp) loadPlans(d subscriber.Direction) (loads []*load) {
	for _, p := range plans {
		loads = append(loads, n.startLoad(strings.Split(p.row, ",")[2], d, p.flows))
	}
	return loads
}

func TestPlansHoldOnRealTCP(t *testing.T) {
	t.Parallel()
	holds := func(t *testing.T, n *isp, d subscriber.Direction, receiver *lab.Leaf) {
		share := func(id string) status.Share {
			c := n.circuit(id)
			return [...]status.Share{subscriber.Down: c.Down, subscriber.Up: c.Up}[d]
		}
		n.loadPlans(d)
		for _, p := range plans {
			id, _, _ := strings.Cut(p.row, ",")
			eventually(t, patience, id+" is served and held back", func() bool { s := share(id); return s.TxBytes > 100_000 && s.Drops > 0 })
		}
		staysUnder(t, 40, n.bytesAt(receiver))
		staysUnder(t, 4, func() uint64 { return share("capped").TxBytes })
		for range 10 {
			run(t, n.b.Host, "ping -c 1 -W 60 -I 198.19.0.5 %v", n.a.IPv4)
		}
	}
	t.Run("down", func(t *testing.T) {
		t.Parallel()
		n := startPlans(bridged(t))
		holds(t, n, subscriber.Down, n.b)
	})
	t.Run("up through NAT", func(t *testing.T) {
		t.Parallel()
		n := startPlans(routed(t).masqueradeSubscribers(), "--aqm", "cake")
		holds(t, n, subscriber.Up, n.a)
	})
}

func TestTheDemoHoldsItsPlans(t *testing.T) {
	t.Parallel()
	theDemoHoldsItsPlans(t)
}

func (n *network) masqueradeSubscribers() *network {
	run(n.t, n.Hub, "nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname a masquerade")
	run(n.t, n.a.Host, "ip route del default") // so only translated packets are answered
	return n
}
