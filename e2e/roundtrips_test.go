package e2e

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"strings"
	"testing"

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

// The ports' delay lines stand for the two paths: 12 ms to the subscriber, and 30 ms to the Internet.
func TestPassiveTCPAgreesWithTheKernel(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		direction               subscriber.Direction
		noTimestamps, ipv6, nat bool
		mtu                     int
		flags                   []string
	}{
		"a download on two workers":       {flags: []string{"--cpus", "any,any"}},
		"an upload over IPv6":             {direction: subscriber.Up, ipv6: true},
		"long packets without timestamps": {noTimestamps: true, mtu: 9000},
		"an upload under NAT":             {direction: subscriber.Up, nat: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n, host := newISP(newNetwork(t, lab.Plan{Mode: spec.Route, IPv6: true, Veth: lab.Veth{MTU: c.mtu}})), "198.19.0.1"
			if c.ipv6 {
				host = n.b.IPv6.String()
			}
			if c.noTimestamps {
				run(t, n.a.Host, "sysctl -w net.ipv4.tcp_timestamps=0")
			}
			if c.nat { // which changes the subscriber's port too
				run(t, n.Hub, "nft add table ip shuffle")
				run(t, n.Hub, "nft add chain ip shuffle out { type nat hook postrouting priority 100 ; }")
				run(t, n.Hub, "nft add rule ip shuffle out oifname a masquerade fully-random")
			}
			n.write(node("AP", 100), fmt.Sprintf("one,AP,198.19.0.1,%v,0,%d,", n.b.IPv6, 3*max(c.mtu/1500, 1))).start(c.flags...)
			must(t, n.router.Set("a", "delay=30ms"))
			must(t, n.router.Set("b", "delay=12ms"))
			l := n.startLoad(host, c.direction, 3)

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
				return agrees(near, 0.012) && agrees(far, 0.030) && queue > 0.004 && agrees(near+far+queue, kernel) &&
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
