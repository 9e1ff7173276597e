package testbed

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/weir-router/weir/internal/control"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
	"github.com/weir-router/weir/testbed/internal/results"
)

// The addresses are on the link of a bridged lab.Star.
const (
	demoDevices = `Circuit ID,Circuit Name,Parent Node,IPv4,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps
1,Basic,,198.18.1.11,1,0.5,5,1
2,Family,,198.18.1.12,2,1,20,5
3,Office,Tower,198.18.1.13,20,5,50,10
4,Farm,Tower,198.18.1.14,2,1,25,5
`
	demoNetwork = `{"Tower": {"downloadBandwidthMbps": 30, "uploadBandwidthMbps": 15}}`

	demoDelay    = 10 * time.Millisecond // each way
	demoWarmup   = 3 * time.Second
	demoMeasured = 5 * time.Second
)

// demoFlows is how many downloads each circuit runs.
var demoFlows = []int{4, 4, 2, 8}

// DemoSubscribers holds a few circuits to their plans while each downloads over TCP,
// and returns what each got. It says what it is doing on progress.
func DemoSubscribers(ctx context.Context, binary string, progress io.Writer) (_ string, err error) {
	folder, err := os.MkdirTemp("", "weir")
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	devices, nodes := filepath.Join(folder, "ShapedDevices.csv"), filepath.Join(folder, "network.json")
	if err := errors.Join(os.WriteFile(devices, []byte(demoDevices), 0o600), os.WriteFile(nodes, []byte(demoNetwork), 0o600)); err != nil {
		return "", err
	}
	star, err := lab.NewStar(lab.Plan{Mode: spec.Bridge, Ports: []string{"lan0", "wan0"}})
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, star.Close()) }()
	router, err := star.Hub.StartRouter(ctx, binary, "", "lan0", "wan0", "--mode=bridge", "--rate=100mbit", "--isolate=flows", "--delay="+demoDelay.String(),
		"--subscribers="+devices, "--topology="+nodes, "--subscriber-port=lan0", ioFlag())
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, router.Stop()) }()
	plans, err := control.AskCircuits(router.Control, status.CircuitQuery{})
	if err != nil {
		return "", err
	}
	homes := make([]*household, len(plans.Circuits))
	for i, c := range plans.Circuits {
		homes[i] = &household{address: c.Addresses[0].Addr(), flows: demoFlows[i]}
	}

	_, _ = fmt.Fprintf(progress, "%d subscribers download for %v…\n", len(homes), demoWarmup+demoMeasured) // only for the eye
	var readings [2]demoReading
	err = whileDownloading(ctx, star.Leaves[0], star.Leaves[1], homes, func(ctx context.Context) error {
		for i, wait := range []time.Duration{demoWarmup, demoMeasured} {
			select {
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-time.After(wait):
			}
			if err := readings[i].take(router, homes); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	return demoTable(&readings[0], &readings[1], homes), nil
}

// demoReading is the state at one end of the measured time.
type demoReading struct {
	at time.Time
	status.Subscribers
	port     status.Port
	received []int64 // by circuit
	pings    []int
}

func (r *demoReading) take(router *lab.Router, homes []*household) (err error) {
	if r.Subscribers, err = control.AskCircuits(router.Control, status.CircuitQuery{}); err != nil {
		return err
	}
	r.at = time.Now()
	for _, h := range homes {
		r.received, r.pings = append(r.received, h.received.Load()), append(r.pings, int(h.answered.Load()))
	}
	s, err := router.Status()
	if err == nil {
		r.port = s.Ports[0]
	}
	return err
}

func demoTable(from, to *demoReading, homes []*household) string {
	over := to.at.Sub(from.at)
	rate := func(bytes int64) string { return fmt.Sprintf("%.1f", mbit(bytes, over)) }
	rows := [][]string{{"circuit", "parent", "min", "max", "downloads", "got", "TCP payload", "ping, ms"}}
	for i, c := range to.Circuits {
		rows = append(rows, []string{
			c.Name, c.Parent, fmt.Sprint(float64(c.Down.Min) / 1e6), fmt.Sprint(float64(c.Down.Max) / 1e6), fmt.Sprint(homes[i].flows),
			rate(int64(c.Down.TxBytes - from.Circuits[i].Down.TxBytes)), rate(to.received[i] - from.received[i]),
			homes[i].medianPing(from.pings[i], to.pings[i]),
		})
	}
	tower := to.Nodes[0]
	text := fmt.Sprintf("Cubic downloads with a %v round trip, over %s, after a %v warm-up. Rates are in Mbit/s.\n\n%s\n"+
		"%s has %g and carried %s. Each circuit on it gets its minimum first, however many downloads the other runs.\n",
		2*demoDelay, to.port.IO, demoWarmup, table.Render(rows),
		tower.Name, float64(tower.Down.Max)/1e6, rate(int64(tower.Down.TxBytes-from.Nodes[0].Down.TxBytes)))
	if (to.port.LateSeconds-from.port.LateSeconds)/over.Seconds() > results.StarvedShare {
		text += starvedNote
	}
	return text
}
