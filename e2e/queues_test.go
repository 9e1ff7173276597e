package e2e

import (
	"fmt"
	"math"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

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
	eventually(n.t, 5*time.Second, "iperf3 listens", func() bool { return strings.Contains(server.Output(), "listening") })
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

// pingLoss returns the share of pings from a to b that get no answer.
func (n *network) pingLoss(count int, every time.Duration) float64 {
	n.t.Helper()
	out, _ := try(n.t, n.a.Host, "ping -q -c %d -i %g %v", count, every.Seconds(), n.b.IPv4)
	m := regexp.MustCompile(`(\d+) packets transmitted, (\d+) received`).FindStringSubmatch(out)
	if m == nil {
		n.t.Fatal(out)
	}
	sent, _ := strconv.ParseFloat(m[1], 64)
	received, _ := strconv.ParseFloat(m[2], 64)
	return 1 - received/sent
}

func TestAnUploadHoldsItsOwnAgainstTheAcksOfDownloads(t *testing.T) {
	n := bridged(t).withoutTSO().startFile(`
		[[port]]
		name = "a"
		rate = "50mbit"
		delay = "10ms"
		[[port]]
		name = "b"
		rate = "5mbit"
		delay = "10ms"`).warm()
	n.iperfFrom(n.a, 5201, "-t 60 -P 4 -R")
	port := 5201
	measured(t, func() error {
		port++
		upload := n.iperfFrom(n.a, port, "-t 5 -O 1")
		time.Sleep(time.Second)
		lost, mbit := n.pingLoss(400, 10*time.Millisecond), upload()
		t.Logf("the upload got %.2f Mbit/s, and %.1f%% of pings were lost", mbit, 100*lost)
		if mbit < 3.3 || lost >= 0.02 {
			return fmt.Errorf("%.2f Mbit/s and %.1f%%; want over 3.3 and under 2", mbit, 100*lost)
		}
		return nil
	})
}

func TestIsolatedPingsSurviveASlowLink(t *testing.T) {
	for rate, bits := range map[string]float64{"1mbit": 1e6, "256kbit": 256e3, "64kbit": 64e3} {
		t.Run(rate, func(t *testing.T) {
			t.Parallel()
			n := bridged(t).withoutTSO().start("--rate", rate, "--delay", "10ms", "--isolate", "flows").warm()
			n.iperfFrom(n.a, 5201, "-t 60 -P 4")
			time.Sleep(3 * time.Second)
			before, start := n.out(), time.Now()
			lost := n.pingLoss(60, 100*time.Millisecond)
			after := n.out()
			used := 8 * float64(after.TxBytes-before.TxBytes) / time.Since(start).Seconds() / bits
			t.Logf("%.1f%% of pings were lost, with %d drops in all and %.0f%% of the link in use", 100*lost, after.Drops.Total(), 100*used)
			if lost >= 0.02 || used < 0.9 {
				t.Error("want under 2% lost on a busy link")
			}
		})
	}
}

func rateOf(busiest []status.Talker, source netip.Addr) float64 {
	for _, talker := range busiest {
		if talker.Source == source {
			return talker.BitsPerSecond
		}
	}
	return 0
}

func TestAHostWithSixteenFlowsGetsTheSameAsAHostWithOne(t *testing.T) {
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
			// The sixteen flows are older than the isolation, so the router finds them in
			// conntrack's table. It hears of the other by an event.
			n.iperfFrom(many, 5201, "-t 60 -P 16")
			eventually(t, 5*time.Second, "the flows start", func() bool { return len(n.out().Busiest) == 8 && n.out().TxBytes > 1e6 })
			must(t, n.router.Set("b", "isolate=hosts"))
			port := 5201
			measured(t, func() error {
				port++
				wait := n.iperfFrom(one, port, "-t 4 -O 1")
				time.Sleep(1500 * time.Millisecond)
				const payloadShare = 1448.0 / 1514
				all := n.linkRate(2*time.Second) * payloadShare
				busiest, single := n.out().Busiest, wait()
				t.Logf("one flow got %.2f Mbit/s and sixteen got %.2f; the busiest are %v", single, all-single, busiest)
				if math.Abs((all-single)/single-1) > 0.1 || all < 18 || rateOf(busiest, one.IPv4) < 8e6 || rateOf(busiest, many.IPv4) < 8e6 {
					return fmt.Errorf("%.2f of %.2f Mbit/s; the busiest are %+v", single, all, busiest)
				}
				return nil
			})
		})
	}
}

func TestLiveChangesBetweenDisciplinesLoseNoPacket(t *testing.T) {
	n := routed(t).start("--rate", "100mbit", "--delay", "5ms", "--limit", "5000", "--aqm", "droptail").warm()
	stream := n.startStream(8, 2000, 200)
	for _, settings := range []string{
		"aqm=cake", "framing=docsis diffserv=diffserv4", "aqm=red-le isolate=flows", "aqm=pie isolate=hosts", "aqm=esared isolate= ecn=true",
		"aqm=fq-codel", "flows=7", "aqm=codel device_queue=10", "aqm=cake ack_filter=on device_queue=0", "aqm=droptail framing=",
	} {
		time.Sleep(50 * time.Millisecond)
		must(t, n.router.Set("b", strings.Fields(settings)...))
	}
	stream.arrivesWhole(t)
}

// ESARED drops early only once it has measured the load, which takes longer than
// the time between these changes.
func TestACurveIsRetunedBetweenRapidChanges(t *testing.T) {
	n := bridged(t).start("--rate", "10mbit", "--aqm", "esared", "--load-window", "300ms").warm()
	stream := n.startStream(1, 1300, 1000)
	defer stream.stop()
	for i := 0; n.out().Drops.Early == 0; i++ {
		if i == 100 {
			t.Fatalf("no early drop: %+v", n.out().Drops)
		}
		must(t, n.router.Set("b", fmt.Sprintf("rate=%dkbit", 10_000+i%2)))
		time.Sleep(30 * time.Millisecond)
	}
}

func TestAckFilterFreesANarrowUplink(t *testing.T) {
	n := bridged(t).withoutTSO().startFile(`
		[[port]]
		name = "a"
		rate = "50mbit"
		delay = "5ms"
		[[port]]
		name = "b"
		rate = "200kbit"
		aqm = "cake"
		ack_filter = true`).warm()
	port := 5200
	measured(t, func() error {
		port++
		// With an ACK for every two packets, 200 kbit/s would carry 9 Mbit/s.
		mbit, p := n.iperfFrom(n.a, port, "-t 2 -O 1 -R")(), n.out()
		t.Logf("%.1f Mbit/s, with %d ACKs filtered; the others waited %v", mbit, p.Drops.AckFilter, p.QueueDelay.Mean())
		if mbit < 25 || p.Drops.AckFilter < p.TxPackets {
			return fmt.Errorf("%.1f Mbit/s, with %d packets sent and %+v", mbit, p.TxPackets, p.Drops)
		}
		return nil
	})
}
