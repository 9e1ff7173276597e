package e2e

import (
	"flag"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// These tests measure what real TCP gets, which holds only on an idle machine. Each has a
// counterpart in virtual time, with traffic that does not respond, that always runs.

var quietMachine = flag.Bool("quiet", false, "the machine is idle, so measure rates and delays in real time")

func needQuiet(t *testing.T) {
	t.Helper()
	if !*quietMachine {
		t.Skip("`make test-quiet` runs this")
	}
}

func TestQuietDelayTargetsHoldUnderTCP(t *testing.T) {
	needQuiet(t)
	for name, target := range map[string]time.Duration{"codel": 5 * time.Millisecond, "fq-codel": 5 * time.Millisecond, "pie": 15 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const roundTrip = 20 * time.Millisecond
			n := newNetwork(t, lab.Plan{Mode: spec.Bridge}).start("--rate", "100mbit", "--delay", (roundTrip / 2).String(), "--aqm", name).warm()
			n.startIperf(n.b.IPv4, "-t 20 -P 4 -C cubic")
			time.Sleep(3 * time.Second)
			before := n.out()
			var pings []float64
			for _, m := range regexp.MustCompile(`time=([0-9.]+)`).FindAllStringSubmatch(run(t, n.a.Host, "ping -c 60 -i 0.05 %v", n.b.IPv4), -1) {
				ms, _ := strconv.ParseFloat(m[1], 64)
				pings = append(pings, ms-roundTrip.Seconds()*1000)
			}
			slices.Sort(pings)
			waits, ping := n.out().QueueDelay.Since(before.QueueDelay), pings[len(pings)/2] // the tail is the machine's scheduling as much as the queue
			t.Logf("mean queueing %v; ping's median %.2f ms and p90 %.2f ms", waits.Mean(), ping, pings[len(pings)*9/10])
			// A busy link, and a mean that TCP's sawtooth leaves near the target.
			if waits.Packets < 20000 || waits.Mean() > target*3/2 || waits.Mean() < target/4 || name == "fq-codel" && ping > 2 {
				t.Errorf("%d packets waited %v, and ping %.2f ms", waits.Packets, waits.Mean(), ping)
			}
		})
	}
}

func TestQuietShapedRate(t *testing.T) {
	needQuiet(t)
	for _, mbit := range []float64{1, 10, 100, 1000} {
		t.Run(fmt.Sprint(mbit), func(t *testing.T) {
			n := bridged(t).start("--rate", fmt.Sprint(mbit, "mbit"), "--aqm", "droptail", "--limit", fmt.Sprint(100+10*mbit))
			n.startIperf(n.b.IPv4, "-t 12 -P 4 -C cubic")
			eventually(t, patience, "a queue forms", func() bool { return n.out().QueuePackets > 20 })
			got := n.linkRate(2 * time.Second)
			if t.Logf("%.4f Mbit/s, %+.2f%%", got, 100*(got/mbit-1)); math.Abs(got/mbit-1) > 0.01 {
				t.Errorf("%.4f Mbit/s", got)
			}
		})
	}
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

func TestQuietAnUploadHoldsItsOwnAgainstTheAcksOfDownloads(t *testing.T) {
	needQuiet(t)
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
	upload := n.iperfFrom(n.a, 5202, "-t 5 -O 1")
	time.Sleep(time.Second)
	lost, mbit := n.pingLoss(400, 10*time.Millisecond), upload()
	t.Logf("the upload got %.2f Mbit/s, and %.1f%% of pings were lost", mbit, 100*lost)
	if mbit < 3.3 || lost >= 0.02 {
		t.Errorf("%.2f Mbit/s and %.1f%%; want over 3.3 and under 2", mbit, 100*lost)
	}
}

func TestQuietIsolatedPingsSurviveASlowLink(t *testing.T) {
	needQuiet(t)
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

func TestQuietAckFilterFreesANarrowUplink(t *testing.T) {
	needQuiet(t)
	n := narrowUplink(t)
	// With an ACK for every two packets, 200 kbit/s would carry 9 Mbit/s.
	mbit, p := n.iperfFrom(n.a, 5201, "-t 2 -O 1 -R")(), n.out()
	t.Logf("%.1f Mbit/s, with %d ACKs filtered; the others waited %v", mbit, p.Drops.AckFilter, p.QueueDelay.Mean())
	if mbit < 25 || p.Drops.AckFilter < p.TxPackets {
		t.Errorf("%.1f Mbit/s, with %d packets sent and %+v", mbit, p.TxPackets, p.Drops)
	}
}

func TestQuietAHostWithSixteenFlowsGetsTheSameAsAHostWithOne(t *testing.T) {
	needQuiet(t)
	twoHosts(t, func(t *testing.T, n *network, one, many *lab.Leaf) {
		time.Sleep(2 * time.Second)
		sentBy := func(leaf *lab.Leaf) float64 {
			link, err := leaf.LinkByName(lab.LeafDevice)
			must(t, err)
			return float64(link.Attrs().Statistics.TxBytes)
		}
		single, sixteen := sentBy(one), sentBy(many)
		all := n.linkRate(3 * time.Second)
		ratio := (sentBy(many) - sixteen) / (sentBy(one) - single)
		if t.Logf("sixteen flows sent %.2f times as much as one, of %.2f Mbit/s", ratio, all); math.Abs(ratio-1) > 0.2 || all < 19 {
			t.Error("want the same, on a full link")
		}
	})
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

func TestQuietShares(t *testing.T) {
	needQuiet(t)
	for _, aqm := range []string{"red-le", "fq-codel", "cake", "pie"} {
		for name, d := range map[string]subscriber.Direction{"down": subscriber.Down, "up": subscriber.Up} {
			t.Run(aqm+"/"+name, func(t *testing.T) {
				t.Parallel()
				n := startPlans(routed(t), "--aqm", aqm)
				idle := n.roundTrips("198.19.0.5", 200*time.Millisecond)[5]
				loads := n.loadPlans(d)
				time.Sleep(time.Second)
				var meters []func() float64
				for _, l := range loads {
					meters = append(meters, l.meter())
				}
				times := n.roundTrips("198.19.0.5", 15*time.Second)
				for i, p := range plans {
					got := meters[i]()
					if t.Logf("%s got %.2f Mbit/s of %g", p.row, got, p.want); math.Abs(got/p.want-1) > 0.05 {
						t.Error("that is over 5% from its share")
					}
				}
				slow := times[len(times)*95/100]
				t.Logf("pings took %.1f ms when idle; under load the median was %.1f, the 95th percentile %.1f and the most %.1f", idle, times[len(times)/2], slow, times[len(times)-1])
				if slow > idle+10 {
					t.Error("pings are over 10 ms slower")
				}
			})
		}
	}
}
