package e2e

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/lab"
)

func TestToolsSeeWhatTheySeeAcrossLinux(t *testing.T) {
	t.Parallel()
	times := regexp.MustCompile(` *(time[= ])?[0-9.]+ ?ms|rtt .*`)
	look := func(t *testing.T, io string) (seen string) {
		n := routed(t)
		for _, h := range []*lab.Host{n.Hub, n.b.Host} {
			must(t, h.Sysctl("ipv4/icmp_ratemask", "0"))
			must(t, h.Sysctl("ipv6/icmp/ratemask", "\n"))
		}
		ip(t, n.Hub, "route replace 198.18.2.0/24 dev b mtu 1400\nroute add 2001:db8:2::/64 dev b metric 1 mtu lock 1400")
		if io != "" {
			n.start("--io", io)
		}
		for _, to := range []netip.Addr{n.b.IPv4, n.b.IPv6} {
			// The first ping meets a cold neighbour, and the last needs fragments.
			for _, line := range []string{"ping -n -c 1 -W 60 %v", "ping -n -c 1 -W 60 %v", "traceroute -n -q 1 -w 60 %v", "tracepath -n %v", "ping -n -c 1 -W 60 -s 4000 %v"} {
				seen += times.ReplaceAllString(run(t, n.a.Host, line, to), "")
			}
			n.startIperf(to, "-n 16M")()
		}
		if io != "" {
			if s := n.status(); s.Ports[1].TxPackets < 10000 || io == "xdp" && s.Ports[0].KernelPackets > s.Ports[1].TxPackets/10 {
				t.Error("the bulk did not take the fast path")
			}
		}
		return seen
	}
	want := look(t, "")
	contains(t, want, "pmtu 1400", "ttl=63", " 1  198.18.1.1", " 1  2001:db8:1::1")
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		if got := look(t, io); got != want {
			t.Errorf("across Weir:\n%s\nacross Linux:\n%s", got, want)
		}
	})
}

// flows returns one packet of each of many flows, from a to an address.
func (n *network) flows(count int, to string) (frames [][]byte) {
	p := craft.Packet{ToMAC: n.portMAC("a"), From: n.a.IPv4, To: netip.MustParseAddr(to), TTL: 9, ToPort: 9}
	if p.To.Is6() {
		p.From = n.a.IPv6
	}
	for p.FromPort = 2000; len(frames) < count; p.FromPort++ {
		frames = append(frames, p.Bytes())
	}
	return frames
}

// byGateway counts frames by the last byte of their MAC, where that is one of 02:00:00:00:00:xx.
func byGateway(frames [][]byte) (counts [3]int) {
	for _, f := range frames {
		if string(f[:5]) == "\x02\x00\x00\x00\x00" {
			counts[f[5]]++
		}
	}
	return counts
}

const gateways = `neigh add 198.18.2.11 lladdr 02:00:00:00:00:01 dev b
neigh add 198.18.2.12 lladdr 02:00:00:00:00:02 dev b
neigh add 2001:db8:2::11 lladdr 02:00:00:00:00:01 dev b
neigh add 2001:db8:2::12 lladdr 02:00:00:00:00:02 dev b`

func TestRoutesAreFollowedLive(t *testing.T) {
	t.Parallel()
	n := routed(t).start()
	ip(t, n.Hub, gateways)
	from, to := openTap(t, n.a), openTap(t, n.b)
	for _, step := range []struct {
		change, to    string
		first, second int // percentages by each gateway
	}{
		{"route add 198.19.0.0/16 via 198.18.2.11 metric 9", "198.19.0.1", 100, 0},
		{"route add 198.19.0.0/16 via 198.18.2.12 metric 5", "198.19.0.1", 0, 100},
		{"route del 198.19.0.0/16 metric 5", "198.19.0.1", 100, 0},
		{"route prepend 198.19.0.0/16 via 198.18.2.12 metric 9", "198.19.0.1", 0, 100},
		{"route add 198.19.0.0/24 nexthop via 198.18.2.11 weight 3 nexthop via 198.18.2.12", "198.19.0.1", 75, 25},
		{"nexthop add id 1 via 198.18.2.11 dev b\nnexthop add id 2 via 198.18.2.12 dev b\nnexthop add id 3 group 1/2\nroute replace 198.19.0.0/24 nhid 3", "198.19.0.1", 50, 50},
		{"nexthop del id 2", "198.19.0.1", 100, 0},
		{"nexthop del id 1", "198.19.0.1", 0, 100},
		{"neigh replace 198.18.2.12 lladdr 02:00:00:00:00:01 dev b", "198.19.0.1", 100, 0},
		{"route add 2001:db8:9::/48 via 2001:db8:2::11", "2001:db8:9::1", 100, 0},
		{"route append 2001:db8:9::/48 via 2001:db8:2::12", "2001:db8:9::1", 50, 50},
		{"route del 2001:db8:9::/48 via 2001:db8:2::11", "2001:db8:9::1", 0, 100},
		{"link set dev b down\nlink set dev b up", "198.19.0.1", 0, 0},
	} {
		ip(t, n.Hub, step.change)
		eventually(t, patience, "the fast path follows "+step.change, func() bool {
			before := n.forwarded()
			from.send(t, n.flows(600, step.to)...)
			got := byGateway(to.take())
			t.Logf("%v by the gateways, %d of them by the fast path", got[1:], n.forwarded()-before)
			return abs(got[1]/6-step.first) <= 10 && abs(got[2]/6-step.second) <= 10 && int(n.forwarded()-before) == 6*(step.first+step.second)
		})
	}
}

func abs(n int) int { return max(n, -n) }

func TestResyncAfterAnOverrun(t *testing.T) {
	t.Parallel()
	n := routed(t).start()
	before := n.status()
	var batch strings.Builder
	const routes = 65536
	for i := range routes {
		fmt.Fprintf(&batch, "route add 198.19.%d.%d/32 via 198.18.2.11\n", i/256, i%256)
	}
	must(t, n.router.Signal(syscall.SIGSTOP))
	ip(t, n.Hub, batch.String()+gateways+"\nroute del 198.19.0.1/32\nroute replace 198.19.0.2/32 via 198.18.2.12")
	must(t, n.router.Signal(syscall.SIGCONT))
	eventually(t, patience, "the routes are reloaded", func() bool {
		s := n.status()
		return s.Resyncs > before.Resyncs && s.Routes == before.Routes+routes-1
	})
	from, to := openTap(t, n.a), openTap(t, n.b)
	eventually(t, patience, "the fast path takes the routes as they are now", func() bool {
		forwarded := n.forwarded()
		for _, address := range []string{"198.19.0.1", "198.19.0.2", "198.19.255.254"} {
			from.send(t, n.flows(10, address)...)
		}
		return byGateway(to.take()) == [3]int{0, 10, 10} && n.forwarded() == forwarded+20
	})
}

func TestNeighboursThatOnlyTheFastPathUsesStayFresh(t *testing.T) {
	t.Parallel()
	n := routed(t)
	must(t, n.Hub.Sysctl("ipv4/neigh/b/delay_first_probe_time", "0"))
	n.start("--io", "xdp").warm().startStream(1, 100, 100)
	run(t, n.Hub, "ip neigh replace %v lladdr 02:00:00:00:00:01 nud stale dev b", n.b.IPv4)
	eventually(t, patience, "the kernel probes the neighbour", func() bool {
		entry := run(t, n.Hub, "ip neigh show %v", n.b.IPv4)
		return entry != "" && !strings.Contains(entry, "STALE")
	})
}

func TestDHCPReachesAClientWithNoAddress(t *testing.T) {
	t.Parallel()
	n := routed(t)
	run(t, n.Hub, "ip route add blackhole default")
	n.start("--io", "xdp")
	hub := openTapOn(t, n.Hub, "a")
	offer := craft.Packet{ToMAC: n.portMAC("a"), From: n.a.IPv4, To: netip.MustParseAddr("198.19.0.50"), TTL: 9, FromPort: 67, ToPort: 68}
	discover := craft.Packet{ToMAC: net.HardwareAddr{255, 255, 255, 255, 255, 255}, From: netip.IPv4Unspecified(), To: netip.MustParseAddr("255.255.255.255"), TTL: 9, FromPort: 68, ToPort: 67}
	openTap(t, n.a).send(t, offer.Bytes(), discover.Bytes())
	if seen := bytes.Join(hub.take(), nil); !bytes.Contains(seen, offer.Bytes()) || !bytes.Contains(seen, discover.Bytes()) {
		t.Error("a raw socket on the port did not see both packets")
	}
}
