package testbed

import (
	"context"
	"fmt"
	"io"

	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/internal/text/tomlfile"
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

// Demo runs TCP through the router twice, with drop-tail and with RED-LE, and
// returns the two side by side. It says what it is doing on progress.
func Demo(ctx context.Context, binary string, progress io.Writer) (string, error) {
	tables, err := tomlfile.Parse("demo", []byte(demoScenario))
	if err != nil {
		return "", err
	}
	s, err := scenario.FromTables(tables)
	if err != nil {
		return "", err
	}
	cells, err := s.Cells(1)
	if err != nil {
		return "", err
	}
	rows := [][]string{{""}, {"throughput, Mbit/s"}, {"queueing delay, mean ms"}, {"queueing delay, p99 ms"}, {"early drops"}, {"forced drops"}, {"overflow drops"}, {"io"}}
	note := ""
	for _, c := range cells {
		_, _ = fmt.Fprintf(progress, "running %s for %v…\n", c.Algorithm, c.Duration) // only for the eye
		r, err := runCell(ctx, binary, &c)
		if err != nil {
			return "", err
		}
		m := r.Measures
		for i, cell := range []string{
			c.Algorithm, fmt.Sprintf("%.1f", m["link_mbit"]), fmt.Sprintf("%.1f", m["delay_mean_ms"]), fmt.Sprintf("%.1f", m["delay_p99_ms"]),
			fmt.Sprint(r.Drops.Early), fmt.Sprint(r.Drops.Forced), fmt.Sprint(r.Drops.Overflow), r.IO,
		} {
			rows[i] = append(rows[i], cell)
		}
		if r.LateShare > starvedShare {
			note = starvedNote
		}
	}
	c := cells[0]
	return fmt.Sprintf("%d Cubic flows through %v with a %v round trip, after a %v warm-up:\n\n%s%s",
		c.Flows, c.Capacity(), c.BaseRTT(), c.Warmup, table.Render(rows), note), nil
}
