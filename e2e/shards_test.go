package e2e

import (
	"fmt"
	"testing"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// A port of 10 Gbit/s gives each of its two towers to a worker, and every circuit's flows come to both.
func TestCircuitsKeepTheirPlansOnTwoWorkers(t *testing.T) {
	t.Parallel()
	cpus := host.AllowedCPUs()
	if len(cpus) < 2 {
		lacking(t, "two CPUs")
	}
	n := newISP(newNetwork(t, lab.Plan{Mode: spec.Route, Veth: lab.Veth{Queues: 2}}))
	n.write(node("east", 100)+","+node("west", 100), "1,east,198.19.0.1,,0,5,", "2,west,198.19.0.2,,0,8,")
	n.start("--io", "xdp", "--cpus", fmt.Sprint(cpus[0], ",", cpus[1]), "--rate", "10gbit")
	loads := map[string]*load{"1": n.startLoad("198.19.0.1", subscriber.Down, 8), "2": n.startLoad("198.19.0.2", subscriber.Down, 8)}
	for id, plan := range map[string]float64{"1": 5, "2": 8} {
		eventually(t, patience, "the circuit counts what its flows receive", func() bool {
			received := loads[id].received.Load()
			return received > 500_000 && int64(n.circuit(id).Down.TxBytes) > received
		})
		staysUnder(t, plan, func() uint64 { return n.circuit(id).Down.TxBytes })
	}
}
