package e2e

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/status"
)

// counter reads one of a host's SNMP counters.
func counter(t *testing.T, h *lab.Host, name string) int {
	fields := strings.Fields(run(t, h, "nstat -asz %s", name))
	n, err := strconv.Atoi(fields[len(fields)-2])
	must(t, err)
	return n
}

func TestECNSlowsTCPWithoutDrops(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		aqm  string
		ipv6 bool
	}{{"red-le", false}, {"red-le", true}, {"fq-codel", false}} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			t.Parallel()
			n := routed(t).start("--rate", "10mbit", "--delay", "5ms", "--ecn", "--aqm", c.aqm, "--limit", "1000")
			must(t, n.a.Sysctl("ipv4/tcp_ecn", "1"))
			n.startIperf(map[bool]netip.Addr{false: n.b.IPv4, true: n.b.IPv6}[c.ipv6], "-t 120 -P 2 -C reno")
			// Slow start overshoots into forced drops, and what is sent again is not ECT.
			var lastDrop status.Port
			eventually(t, patience, "marks alone hold TCP back for 1000 packets", func() bool {
				p := n.out()
				if p.Drops != lastDrop.Drops {
					lastDrop = p
				}
				return p.Marked >= lastDrop.Marked+5 && p.TxPackets >= lastDrop.TxPackets+1000 && p.QueuePackets < 50
			})
			eventually(t, patience, "the sender hears of a mark", func() bool { return counter(t, n.a.Host, "TcpExtTCPDeliveredCE") > 0 })
			if bad := counter(t, n.b.Host, "TcpInCsumErrors") + counter(t, n.b.Host, "IpInHdrErrors"); bad > 0 {
				t.Errorf("%d bad checksums", bad)
			}
		})
	}
}
