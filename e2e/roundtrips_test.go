package e2e

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

func tcpInfo(t *testing.T, conn *net.TCPConn) (info *unix.TCPInfo) {
	raw, err := conn.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }))
	must(t, err)
	return info
}

// agrees reports whether two times in seconds are within 10% or 2 ms.
func agrees(got, want float64) bool { return math.Abs(got-want) <= max(want/10, 0.002) }

// The ports' delay lines stand for the two paths, to the subscriber and to the Internet.
const nearTrip, farTrip = 0.012, 0.030

// tcpCase is a kind of TCP whose measuring is checked.
type tcpCase struct {
	direction                    subscriber.Direction
	noTimestamps, ipv6, nat, tso bool
	mtu                          int
	flags                        []string
}

var tcpCases = map[string]tcpCase{
	"a download on two workers":       {flags: []string{"--cpus", "any,any"}},
	"an upload over IPv6":             {direction: subscriber.Up, ipv6: true},
	"jumbo frames without timestamps": {noTimestamps: true, mtu: 9000},
	"an upload under NAT":             {direction: subscriber.Up, nat: true},
	"long packets under NAT":          {tso: true, nat: true},
}

// start fills the circuit "one" with three flows. Its plan has so many Mbit/s for each 1500 bytes of the MTU.
func (c tcpCase) start(t *testing.T, mbit int) (n *isp, host string, l *load) {
	n, host = newISP(newNetwork(t, lab.Plan{Mode: spec.Route, IPv6: true, Veth: lab.Veth{MTU: c.mtu}})), "198.19.0.1"
	if c.ipv6 {
		host = n.b.IPv6.String()
	}
	if c.noTimestamps {
		run(t, n.a.Host, "sysctl -w net.ipv4.tcp_timestamps=0")
	}
	if c.tso {
		run(t, n.a.Host, "ip link set %s gso_max_segs 64", lab.LeafDevice)
		run(t, n.a.Host, "sysctl -w net.ipv4.tcp_min_tso_segs=4")
	}
	if c.nat { // which changes the subscriber's port too
		run(t, n.Hub, "nft add table ip shuffle")
		run(t, n.Hub, "nft add chain ip shuffle out { type nat hook postrouting priority 100 ; }")
		run(t, n.Hub, "nft add rule ip shuffle out oifname a masquerade fully-random")
	}
	n.write(node("AP", 1000), fmt.Sprintf("one,AP,198.19.0.1,%v,0,%d,", n.b.IPv6, mbit*max(c.mtu/1500, 1))).start(append([]string{"--rate", "100mbit"}, c.flags...)...)
	must(t, n.router.Set("a", fmt.Sprint("delay=", farTrip, "s")))
	must(t, n.router.Set("b", fmt.Sprint("delay=", nearTrip, "s")))
	return n, host, n.startLoad(host, c.direction, 3)
}

// Every look counts here, and not only a good one. The kernel's least round trip is the one with no queue in it.
func TestQuietRoundTripsAgreeWithTheKernel(t *testing.T) {
	needQuiet(t)
	for name, c := range tcpCases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n, _, l := c.start(t, 5)
			time.Sleep(2 * time.Second)
			var got status.Circuit
			var worst float64
			for range 20 {
				time.Sleep(300 * time.Millisecond)
				got = n.circuit("one")
				near, far, kernel := got.Down.RTTSeconds, got.Up.RTTSeconds, float64(tcpInfo(t, l.senders[0]).Min_rtt)/1e6
				if worst = max(worst, math.Abs(near+far-kernel)); !agrees(near, nearTrip) || !agrees(far, farTrip) || !agrees(near+far, kernel) {
					t.Errorf("round trips of %.4f and %.4f, and the kernel's of %.4f", near, far, kernel)
				}
			}
			var retransmits uint32
			for _, sender := range l.senders {
				retransmits += tcpInfo(t, sender).Total_retrans
			}
			counted := got.Down.Retransmits + got.Up.Retransmits
			t.Logf("at most %.1f ms from the kernel's round trip; %d retransmits, and the kernel's %d", 1000*worst, counted, retransmits)
			if math.Abs(float64(counted)-float64(retransmits)) > max(0.1*float64(retransmits), 3) { // each flow may have one on its way
				t.Error("the retransmits differ")
			}
		})
	}
}

func TestPassiveTCPAgreesWithTheKernel(t *testing.T) {
	t.Parallel()
	for name, c := range tcpCases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n, host, l := c.start(t, 3)

			var got status.Circuit
			var kernel float64
			var retransmits uint64
			sending := func() status.Share { return [2]status.Share{got.Down, got.Up}[c.direction] }
			look := func() {
				got, kernel, retransmits = n.circuit("one"), 0, 0
				for _, sender := range l.senders {
					info := tcpInfo(t, sender)
					kernel, retransmits = kernel+float64(info.Rtt)/1e6/float64(len(l.senders)), retransmits+uint64(info.Total_retrans)
				}
			}
			defer func() {
				t.Logf("round trips %.4f + %.4f + queue %.4f, and the kernel's %.4f; %d retransmits, and the kernel's %d; %s",
					got.Down.RTTSeconds, got.Up.RTTSeconds, sending().DelaySeconds, kernel, sending().Retransmits, retransmits, got.Details.Diagnosis.Text)
			}()
			eventually(t, patience, "the figures agree, while the circuit has a queue", func() bool {
				if c.noTimestamps { // only handshakes time the far side then, and the host may have stalled in the first
					n.connect(host, subscriber.Down)
				}
				look()
				near, far, queue := got.Down.RTTSeconds, got.Up.RTTSeconds, sending().DelaySeconds
				return agrees(near, nearTrip) && agrees(far, farTrip) && queue > 0.004 && agrees(near+far+queue, kernel) &&
					retransmits >= 20 && math.Abs(float64(sending().Retransmits)/float64(retransmits)-1) <= 0.1
			})
			eventually(t, patience, "the host and its flows are named", func() bool {
				look()
				top := got.Details.Hosts
				return len(top) > 0 && strings.HasSuffix(top[0].String(), " "+host) && top[0].Flows >= 3 &&
					strings.Contains(got.Details.Flows[0].String(), strings.TrimSuffix(netip.AddrPortFrom(netip.MustParseAddr(host), 0).String(), "0"))
			})
		})
	}
}

func TestTheDiagnosisFindsABadRadio(t *testing.T) {
	t.Parallel()
	n := newISP(bridged(t)).write(node("AP", 1000), "one,AP,198.19.0.1,,0,500,").start("--http", httpAddress)
	must(t, n.router.Set("b", "delay=60ms", "loss=6%"))
	n.startLoad("198.19.0.1", subscriber.Down, 8)
	eventually(t, patience, "the subscriber's side is blamed", func() bool {
		out := n.told("circuits", "one")
		return strings.HasPrefix(out, "There is delay and loss beyond the shaper, on the subscriber's side") && strings.Contains(out, "busiest flows")
	})
	if ap := n.circuits(status.CircuitQuery{Node: "AP"}).Nodes[0]; ap.Down.RTTSeconds < 0.06 || ap.Down.Retransmits == 0 || ap.Diagnosis.Cause != status.SubscriberSide {
		t.Errorf("the node has %+v", ap)
	}
	if metrics := n.get("/metrics"); strings.Contains(metrics, `weir_node_rtt_seconds{direction="down",node="AP"} 0`+"\n") {
		t.Error("the node's metric has no round trip")
	}
}

func TestAnUnlistedAddressIsHeldToThePlanForThose(t *testing.T) {
	t.Parallel()
	n := newISP(bridged(t)).write("", "one,,198.19.0.1,,0,50,").start("--unlisted", "3mbit/1mbit")
	n.startLoad("198.19.0.77", subscriber.Down, 2)
	staysUnder(t, 3, n.bytesAt(n.b))
	eventually(t, patience, "it is named", func() bool {
		return strings.Contains(n.told("circuits"), "1 of 1 circuits\nin no circuit") && strings.Contains(n.told("circuits"), "to 198.19.0.77")
	})
}
