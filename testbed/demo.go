package testbed

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

const demoScenario = `
algorithms = ["droptail", "red-le"]
flows = [8]
rtt = "20ms"
duration = "9s"
warmup = "3s"

[bottleneck]
rate = "20mbit"
limit = 250
min_th = 10
max_th = 40
weight = 0.002
`

const starvedNote = "\nThe machine was too busy for these figures to be trusted; run the demo again when it is quiet.\n"

// Demo runs TCP through two routers, one with drop-tail and one with RED-LE, and
// returns the two side by side. It says what it is doing on progress.
func Demo(ctx context.Context, binary string, progress io.Writer) (string, error) {
	tables, err := tomlfile.Parse("demo", []byte(demoScenario))
	if err != nil {
		return "", err
	}
	sweep, err := scenario.FromTables(tables, scenario.Overrides{})
	if err != nil {
		return "", err
	}
	cells, err := sweep.Cells(1)
	if err != nil {
		return "", err
	}
	rows := [][]string{{""}, {"throughput, Mbit/s"}, {"queueing delay, mean ms"}, {"queueing delay, p99 ms"}, {"early drops"}, {"forced drops"}, {"overflow drops"}, {"io"}}
	note := ""
	_, _ = fmt.Fprintf(progress, "running %s beside %s for %v…\n", cells[0].Algorithm, cells[1].Algorithm, cells[0].Duration) // only for the eye
	measured, failures := make([]results.Cell, len(cells)), make([]error, len(cells))
	var running sync.WaitGroup
	for i := range cells {
		running.Go(func() { measured[i], failures[i] = runCell(ctx, binary, &cells[i]) })
	}
	running.Wait()
	if err := cmp.Or(failures...); err != nil {
		return "", err
	}
	for _, r := range measured {
		m := r.Measures
		for i, cell := range []string{
			r.Algorithm, fmt.Sprintf("%.1f", m["link_mbit"]), fmt.Sprintf("%.1f", m["delay_mean_ms"]), fmt.Sprintf("%.1f", m["delay_p99_ms"]),
			fmt.Sprint(r.Drops.Early), fmt.Sprint(r.Drops.Forced), fmt.Sprint(r.Drops.Overflow), r.IO,
		} {
			rows[i] = append(rows[i], cell)
		}
		if r.Starved() {
			note = starvedNote
		}
	}
	c := cells[0]
	return fmt.Sprintf("%d Cubic flows through %v with a %v round trip, after a %v warm-up:\n\n%s%s",
		c.Flows, c.Capacity(), c.BaseRTT(), c.Warmup, table.Render(rows), note), nil
}
