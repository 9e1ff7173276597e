package e2e

import (
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/control"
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
type load struct{ received atomic.Int64 }

// startLoad starts CUBIC flows, which run until the test ends or for at most five minutes.
// The subscriber connects, so that NAT lets them through.
func (n *isp) startLoad(address string, d subscriber.Direction, flows int) *load {
	n.t.Helper()
	listener, err := n.a.Listen(0)
	must(n.t, err)
	defer listener.Close()
	l, server := new(load), netip.AddrPortFrom(n.a.IPv4, listener.Addr().(*net.TCPAddr).AddrPort().Port())
	for range flows {
		sender, err := n.b.Dial(n.t.Context(), "tcp", server, func(fd int) error {
			return unix.Bind(fd, &unix.SockaddrInet4{Addr: netip.MustParseAddr(address).As4()})
		})
		must(n.t, err)
		receiver, err := listener.Accept()
		must(n.t, err)
		if d == subscriber.Down {
			sender, receiver = receiver, sender
		}
		n.t.Cleanup(func() { sender.Close(); receiver.Close() })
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

// roundTrips pings a from a subscriber's address for a time, and returns the sorted times in ms.
func (n *isp) roundTrips(address string, over time.Duration) (times []float64) {
	n.t.Helper()
	const every = 20 * time.Millisecond
	out := run(n.t, n.b.Host, "ping -c %d -i %g -I %s %v", over/every, every.Seconds(), address, n.a.IPv4)
	contains(n.t, out, " 0% packet loss")
	for _, match := range regexp.MustCompile(`time=([\d.]+) ms`).FindAllStringSubmatch(out, -1) {
		ms, err := strconv.ParseFloat(match[1], 64)
		must(n.t, err)
		times = append(times, ms)
	}
	slices.Sort(times)
	return times
}

// sharesHold fills an access point of 40 Mbit/s with four plans, and pings from a fifth.
func sharesHold(t *testing.T, n *network, d subscriber.Direction, over time.Duration, flags ...string) {
	// The minimums take 20. Of the rest, capped can use only 2, which leaves 6 for each other.
	plans := []struct {
		row   string
		flows int
		want  float64
	}{
		{"capped,AP,198.19.0.1,,2,4,", 2, 4},
		{"gold,AP,198.19.0.2,,14,100,", 2, 20},
		{"greedy,AP,198.19.0.3,,2,50,", 8, 8},
		{"modest,AP,198.19.0.4,,2,50,", 1, 8},
	}
	rows := []string{"quiet,AP,198.19.0.5,,0,10,"}
	for _, p := range plans {
		rows = append(rows, p.row)
	}
	net := newISP(n).write(node("Tower", 100, node("AP", 40)), rows...).start(append(flags, "--delay", "2ms", "--catch-up", "20ms")...)
	idle := net.roundTrips("198.19.0.5", 200*time.Millisecond)[5]
	loads := make([]*load, len(plans))
	for i, p := range plans {
		loads[i] = net.startLoad(strings.Split(p.row, ",")[2], d, p.flows)
	}
	time.Sleep(time.Second)
	measured(t, func() (miss error) {
		meters := make([]func() float64, len(loads))
		for i, l := range loads {
			meters[i] = l.meter()
		}
		times := net.roundTrips("198.19.0.5", over)
		for i, p := range plans {
			got := meters[i]()
			t.Logf("%s got %.2f Mbit/s of %g", p.row, got, p.want)
			if math.Abs(got/p.want-1) > 0.05 {
				miss = errors.Join(miss, fmt.Errorf("%s is over 5%% from its share", p.row))
			}
		}
		slow := times[len(times)*95/100]
		t.Logf("pings took %.1f ms when idle; under load the median was %.1f, the 95th percentile %.1f and the most %.1f", idle, times[len(times)/2], slow, times[len(times)-1])
		if slow > idle+10 {
			miss = errors.Join(miss, errors.New("pings are over 10 ms slower"))
		}
		return miss
	})
}

// These cases mostly wait, so they run all at once, which t.Parallel would not allow on two cores.
func TestPlansHoldOnRealTCP(t *testing.T) {
	var cases sync.WaitGroup
	for name, test := range map[string]func(*testing.T){
		"shares down": func(t *testing.T) { sharesHold(t, bridged(t), subscriber.Down, 3*time.Second) },
		"shares up through NAT": func(t *testing.T) {
			sharesHold(t, routed(t).masqueradeSubscribers(), subscriber.Up, 3*time.Second, "--aqm", "cake")
		},
		"a bad file":        aBadFileLeavesTheOldTreeAtWork,
		"the default class": theDefaultClassNamesItsBusiestAddresses,
		"the demo":          theDemoHoldsItsPlans,
	} {
		cases.Go(func() { t.Run(name, test) })
	}
	cases.Wait()
}

func (n *network) masqueradeSubscribers() *network {
	run(n.t, n.Hub, "nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname a masquerade")
	run(n.t, n.a.Host, "ip route del default") // so only translated packets are answered
	return n
}

func TestSoakOfShares(t *testing.T) {
	if *soak == 0 {
		t.Skip("`make soak` runs this")
	}
	for _, aqm := range []string{"red-le", "fq-codel", "cake", "pie"} {
		for name, d := range map[string]subscriber.Direction{"down": subscriber.Down, "up": subscriber.Up} {
			t.Run(aqm+"/"+name, func(t *testing.T) {
				t.Parallel()
				sharesHold(t, routed(t), d, 15*time.Second, "--aqm", aqm)
			})
		}
	}
}
