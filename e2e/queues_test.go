package e2e

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// iperfFrom starts iperf3 from a leaf to b, at a port of its own. The function that
// it returns waits for the end and gives the goodput in Mbit/s.
func (n *network) iperfFrom(from *lab.Leaf, port int, flags string) func() float64 {
	n.t.Helper()
	at := strconv.Itoa(port)
	server := launch(n.t, n.b.Host, "iperf3", "-s", "-1", "--forceflush", "-p", at)
	eventually(n.t, patience, "iperf3 listens", func() bool { return strings.Contains(server.Output(), "listening") })
	client := launch(n.t, from.Host, "iperf3", append([]string{"-J", "-C", "cubic", "-p", at, "-c", n.b.IPv4.String()}, strings.Fields(flags)...)...)
	return func() float64 {
		n.t.Helper()
		must(n.t, client.Result())
		return iperfGoodput(n.t, client.Output())
	}
}

// withoutTSO makes the leaves send one packet at a time, as hosts across a real network appear to.
func (n *network) withoutTSO() *network {
	for _, leaf := range n.Leaves {
		run(n.t, leaf.Host, "ip link set %s gso_max_segs 1", lab.LeafDevice)
	}
	return n
}

func talkerAt(busiest []status.Talker, source netip.Addr) status.Talker {
	for _, talker := range busiest {
		if talker.Source == source {
			return talker
		}
	}
	return status.Talker{}
}

// twoHosts runs a test while hosts are isolated on port b: a sends one flow, and c sixteen.
func twoHosts(t *testing.T, test func(t *testing.T, n *network, one, many *lab.Leaf)) {
	for _, c := range []struct {
		aqm        string
		masquerade bool
	}{{"red-le", false}, {"cake", true}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			n := newNetwork(t, lab.Plan{Mode: spec.Route, Ports: []string{"a", "b", "c"}}).withoutTSO()
			one, many := n.a, n.Leaves[2]
			if c.masquerade {
				run(t, n.Hub, "nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname b masquerade")
				run(t, n.b.Host, "ip route del default") // so only translated packets are answered
			}
			n.start("c", "--rate", "20mbit", "--delay", "2ms", "--aqm", c.aqm, "--isolate", "flows")
			// The sixteen flows are older than the isolation, and the other is newer.
			n.iperfFrom(many, 5201, "-t 180 -P 16")
			eventually(t, patience, "the flows start", func() bool { return len(n.out().Busiest) == 8 && n.out().TxBytes > 1e6 })
			must(t, n.router.Set("b", "isolate=hosts"))
			n.iperfFrom(one, 5202, "-t 120")
			test(t, n, one, many)
		})
	}
}

func TestHostsAreToldApartAlsoBehindNAT(t *testing.T) {
	t.Parallel()
	twoHosts(t, func(t *testing.T, n *network, one, many *lab.Leaf) {
		var busiest []status.Talker
		defer func() { t.Log("the busiest are", busiest) }()
		eventually(t, patience, "each host is among the busiest, with its flows", func() bool {
			busiest = n.out().Busiest
			return talkerAt(busiest, one.IPv4).Flows >= 1 && talkerAt(busiest, many.IPv4).Flows >= 16
		})
	})
}

func TestLiveChangesBetweenDisciplinesLoseNoPacket(t *testing.T) {
	t.Parallel()
	n := routed(t).start("--rate", "100mbit", "--delay", "5ms", "--limit", "5000", "--aqm", "droptail").warm()
	stream := n.startWholeStream(8, 2000, 200)
	for _, settings := range []string{
		"aqm=cake", "framing=docsis diffserv=diffserv4", "aqm=red-le isolate=flows", "aqm=pie isolate=hosts", "aqm=esared isolate= ecn=true",
		"aqm=fq-codel", "flows=7", "aqm=codel device_queue=10", "aqm=cake ack_filter=on device_queue=0", "aqm=droptail framing=",
	} {
		stream.carries(t, 100)
		must(t, n.router.Set("b", strings.Fields(settings)...))
	}
	stream.arrivesWhole(t)
}

// ESARED drops early only once it has measured the load, which takes longer than
// the time between these changes.
func TestACurveIsRetunedBetweenRapidChanges(t *testing.T) {
	t.Parallel()
	n := bridged(t).start("--rate", "2mbit", "--aqm", "esared", "--load-window", "300ms").warm()
	stream := n.startStream(1, 400, 1000)
	defer stream.stop()
	changes := 0
	eventually(t, patience, "an early drop", func() bool {
		changes++
		must(t, n.router.Set("b", fmt.Sprintf("rate=%dkbit", 2000+changes%2)))
		return n.out().Drops.Early > 0
	})
}

// narrowUplink has a fast way from b to a, and a way back that is too slow for its ACKs.
func narrowUplink(t *testing.T) *network {
	return bridged(t).withoutTSO().startFile(`
		[[port]]
		name = "a"
		rate = "50mbit"
		delay = "5ms"
		[[port]]
		name = "b"
		rate = "200kbit"
		aqm = "cake"
		ack_filter = true`).warm()
}

func TestTCPArrivesWholeWhileItsAcksAreFiltered(t *testing.T) {
	t.Parallel()
	n := narrowUplink(t)
	eventually(t, patience, "ACKs are filtered", func() bool {
		transfer(t, n.b.Host, n.a.Host, n.a.IPv4, 2<<20)
		return n.out().Drops.AckFilter > 100
	})
}
