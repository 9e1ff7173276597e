package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/status"
)

// markedUp is a name that would act on a page or a terminal if it did not stay text.
const markedUp = "<img src=x>\x1b[31m"

func TestWatchingCircuits(t *testing.T) {
	t.Parallel()
	n := routed(t)
	devices, nodes := filepath.Join(t.TempDir(), "ShapedDevices.csv"), filepath.Join(t.TempDir(), "network.json")
	write := func(download string) {
		rows := fmt.Sprintf("Circuit ID;Circuit Name;Parent Node;IPv4;Download Max;Upload Max\nidle;Quiet;;198.18.9.0/24;1;1\nbusy;%s;AP <b>;%v;%s;2\n", markedUp, n.b.IPv4, download)
		must(t, os.WriteFile(devices, []byte(rows), 0o600))
	}
	write("7,5")
	must(t, os.WriteFile(nodes, []byte(`{"Tower": {"virtual": true, "children": {"AP <b>": {"downloadBandwidthMbps": 30, "uploadBandwidthMbps": 10}}}}`), 0o600))
	n.start("--rate", "100mbit", "--delay", "5ms", "--http", httpAddress, "--subscribers", devices, "--topology", nodes, "--subscriber-port", "b", "--circuit-metrics").warm()
	n.startIperf(n.b.IPv4, "-t 600 -P 4 -C cubic")
	launch(t, n.a.Host, "ping", "-q", "-w", "600", "-i", "0.05", "-s", "1000", n.b.IPv6.String()) // in no circuit
	busiest := func() status.Circuit {
		out, err := n.ask("circuits", "--json", "--order", "traffic", "--limit", "1")
		var s status.Subscribers
		if err != nil || json.Unmarshal([]byte(out), &s) != nil || len(s.Circuits) != 1 || s.Total != 2 {
			t.Fatalf("%v: %s", err, out)
		}
		return s.Circuits[0]
	}
	eventually(t, patience, "the circuit is full", func() bool {
		c := busiest()
		return c.Name == markedUp && c.Down.Drops > 0 && c.Down.BitsPerSecond > 0
	})

	t.Run("command", func(t *testing.T) {
		for args, parts := range map[string][]string{
			"circuits":                     {"<img src=x>?[31m", "Quiet", "2 of 2 circuits", n.b.IPv6.String()},
			"circuits --search 198.18.9.7": {"Quiet", "1 of 2 circuits"},
			"circuits --tree":              {"\nTower ", "\n  AP <b> "},
			"circuits busy":                {n.b.IPv4.String() + "/32", " 7.5 "},
			"circuits nobody":              {`there is no circuit "nobody"`},
		} {
			// The busiest addresses cover a second, in which a stalled ping may have sent nothing.
			eventually(t, patience, fmt.Sprintf("`%s` prints %q", args, parts), func() bool {
				out, _ := n.ask(strings.Fields(args)...)
				return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) })
			})
		}
	})
	t.Run("metrics", func(t *testing.T) {
		_, metrics, _ := strings.Cut(n.get("/metrics"), "\r\n\r\n")
		contains(t, metrics, `weir_node_rate_bytes_per_second{direction="down",node="AP <b>"} 3.75e+06`, `weir_circuit_tx_bytes_total{circuit="busy",direction="down"} `)
		promtool(t, metrics, "check", "metrics")
		servesTheShippedQueries(t, metrics)
	})
	t.Run("top", func(t *testing.T) {
		n.top(t, `(?s)\n  AP <b> +1 +`+someRate+` +30 .*2 circuits, by traffic.*\nbusy +<img src=x>(\?\[31m|\S*…) +AP <b> +`+someRate+` +7\.5 .*in no circuit`)
	})
	t.Run("reload", func(t *testing.T) {
		write("900")
		out, err := n.ask("reload")
		s, _ := control.AskCircuits(n.router.Control, status.CircuitQuery{ID: "busy"})
		if c := s.Circuits[0]; err != nil || c.Down.Max != 900e6 || c.Down.Drops == 0 {
			t.Errorf("%v: %s\n%+v", err, out, c)
		}
	})
}

func theDemoHoldsItsPlans(t *testing.T) {
	out := run(t, emptyHost(t), "%s demo --subscribers", binary)
	for start, plan := range map[string]float64{"Basic": 5, "Family": 20} {
		var least, most, flows, got float64
		_, row, _ := strings.Cut(out, "\n"+start)
		if _, err := fmt.Sscan(row, &least, &most, &flows, &got); err != nil || most != plan || got <= 0 || got > 1.25*plan {
			t.Errorf("%s should get up to %g Mbit/s:\n%s", start, plan, out)
		}
	}
}
