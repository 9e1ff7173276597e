package report

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/weir-router/weir/testbed/internal/results"
)

// rankingTable has the score, and the means of what goes into it.
func rankingTable(standings []results.Standing) [][]string {
	if len(standings) < 2 {
		return nil
	}
	rows := [][]string{{"place", "algorithm"}}
	for i, s := range standings {
		place := strconv.Itoa(i + 1)
		if _, ok := s.Score.Spread(); ok && s.Best != s.Worst {
			place += fmt.Sprintf(" (%d–%d)", s.Best, s.Worst)
		}
		rows = append(rows, []string{place, s.Algorithm})
	}
	for _, column := range []struct {
		heading, measure string
		scale            float64
		decimals         int
	}{
		{"score", "score", 1, 3}, {"TCP Mbit/s", "tcp_goodput_mbit", 1, 2}, {"probe p50 ms", "probe_p50_ms", 1, 1}, {"probe p99 ms", "probe_p99_ms", 1, 0},
		{"probes lost %", "probe_loss", 100, 1}, {"transfer ms", "fct_p50_ms", 1, 0}, {"goodput ratio", "goodput_ratio", 1, 2},
	} {
		if !slices.ContainsFunc(standings, func(s results.Standing) bool { _, ok := results.MeanOf(s.Rows, column.measure); return ok }) {
			continue
		}
		rows[0] = append(rows[0], column.heading)
		for i, s := range standings {
			cell := "–"
			if mean, ok := results.MeanOf(s.Rows, column.measure); ok {
				cell = mean.Show(column.scale, column.decimals)
			}
			rows[i+1] = append(rows[i+1], cell)
		}
	}
	return rows
}

// scoresTable has a column for each experiment, if there are several.
func scoresTable(standings []results.Standing) [][]string {
	if len(standings) < 2 {
		return nil
	}
	var experiments []string
	for _, r := range standings[0].Rows {
		if !slices.Contains(experiments, r.Experiment) {
			experiments = append(experiments, r.Experiment)
		}
	}
	if len(experiments) < 2 {
		return nil
	}
	rows := [][]string{append([]string{"score in"}, experiments...)}
	for _, s := range standings {
		row := []string{s.Algorithm}
		for _, name := range experiments {
			score, _ := results.MeanOf(slices.DeleteFunc(slices.Clone(s.Rows), func(r results.Row) bool { return r.Experiment != name }), "score")
			row = append(row, score.Show(1, 2))
		}
		rows = append(rows, row)
	}
	return rows
}
