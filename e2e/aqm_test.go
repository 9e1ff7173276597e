package e2e

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// counter reads one of a host's SNMP counters.
func counter(t *testing.T, h *lab.Host, name string) int {
	fields := strings.Fields(run(t, h, "nstat -asz %s", name))
	n, err := strconv.Atoi(fields[len(fields)-2])
	must(t, err)
	return n
}

func TestECNSlowsTCPWithoutDrops(t *testing.T) {
	for _, c := range []struct {
		aqm  string
		ipv6 bool
	}{{"red-le", false}, {"red-le", true}, {"fq-codel", false}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			measured(t, func() error {
				n := routed(t).start("--rate", "20mbit", "--delay", "5ms", "--ecn", "--aqm", c.aqm, "--limit", "1000")
				defer n.stop()
				must(t, n.a.Sysctl("ipv4/tcp_ecn", "1"))
				wait := n.startIperf(map[bool]netip.Addr{false: n.b.IPv4, true: n.b.IPv6}[c.ipv6], "-t 4 -P 2 -C reno")
				// Slow start overshoots into forced drops, and what is sent again is not ECT.
				time.Sleep(1500 * time.Millisecond)
				before := n.out()
				time.Sleep(2 * time.Second)
				after, mbit := n.out(), wait()
				marks, delay := after.Marked-before.Marked, after.QueueDelay.Since(before.QueueDelay).Mean()
				if bad := counter(t, n.b.Host, "TcpInCsumErrors") + counter(t, n.b.Host, "IpInHdrErrors"); bad > 0 || counter(t, n.a.Host, "TcpExtTCPDeliveredCE") == 0 {
					t.Errorf("%d bad checksums, or the sender heard of no mark", bad)
				}
				t.Logf("%d marks, %d early drops, %v of queueing, %.1f Mbit/s", marks, after.Drops.Early-before.Drops.Early, delay, mbit)
				if marks < 5 || after.Drops != before.Drops || delay > 20*time.Millisecond || mbit < 15 {
					return fmt.Errorf("drops went from %+v to %+v", before.Drops, after.Drops)
				}
				return nil
			})
		})
	}
}

func TestDelayTargetsHoldUnderTCP(t *testing.T) {
	for name, target := range map[string]time.Duration{"codel": 5 * time.Millisecond, "fq-codel": 5 * time.Millisecond, "pie": 15 * time.Millisecond} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			const roundTrip = 20 * time.Millisecond
			n := newNetwork(t, lab.Plan{Mode: spec.Bridge}).start("--rate", "100mbit", "--delay", (roundTrip / 2).String(), "--aqm", name).warm()
			n.startIperf(n.b.IPv4, "-t 20 -P 4 -C cubic")
			time.Sleep(3 * time.Second)
			measured(t, func() error {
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
					return fmt.Errorf("%d packets waited %v, and ping %.2f ms", waits.Packets, waits.Mean(), ping)
				}
				return nil
			})
		})
	}
}
