package report

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/testbed/internal/results"
)

// column is a measure as tables and figures show it.
type column struct {
	heading, measure string
	scale            float64
	decimals         int
}

var columns = []column{
	{"score, 0 to 1", "score", 1, 3}, {"TCP goodput, % of link", "tcp_share", 100, 1},
	{"queue delay, ms", "delay_mean_ms", 1, 1}, {"TCP's delay, ms", "tcp_delay_ms", 1, 1},
	{"dropped, %", "drop_fraction", 100, 2}, {"TCP resent, %", "tcp_loss", 100, 2}, {"UDP lost, %", "udp_loss", 100, 1},
	{"probe p99, ms", "probe_p99_ms", 1, 1}, {"probes lost, %", "probe_loss", 100, 1}, {"transfer, ms", "fct_p50_ms", 1, 0},
	{"queue, packets", "mean_queue", 1, 1}, {"average, packets", "mean_avg", 1, 1}, {"link, Mbit/s", "link_mbit", 1, 2},
	{"goodput, Mbit/s", "goodput_mbit", 1, 2}, {"by TCP, Mbit/s", "tcp_goodput_mbit", 1, 2}, {"back, Mbit/s", "reverse_goodput_mbit", 1, 2},
	{"goodput ratio", "goodput_ratio", 1, 2}, {"p99 delay, ms", "delay_p99_ms", 1, 1}, {"marked, packets", "marked", 1, 0}, {"Jain's index", "jain", 1, 3},
}

func columnOf(measure string) column {
	return columns[slices.IndexFunc(columns, func(c column) bool { return c.measure == measure })]
}

// show writes the mean over some rows.
func (c column) show(rows ...results.Row) string {
	if mean, ok := results.MeanOf(rows, c.measure); ok {
		return mean.Show(c.scale, c.decimals)
	}
	return "–"
}

// addColumn adds one to a table, unless it would have no figure but 0.
func addColumn(table [][]string, heading string, cell func(line int) string) {
	cells := []string{heading}
	for i := range table[1:] {
		cells = append(cells, cell(i))
	}
	if strings.ContainsAny(strings.Join(cells[1:], ""), "123456789") {
		for i := range table {
			table[i] = append(table[i], cells[i])
		}
	}
}

// addMeans adds a column for each measure to a table that has a line for each group of rows.
func addMeans(table [][]string, groups [][]results.Row, measures ...string) {
	for _, measure := range measures {
		c := columnOf(measure)
		addColumn(table, c.heading, func(i int) string { return c.show(groups[i]...) })
	}
}

// rankingTable has the means of what goes into the score, and then the score.
func rankingTable(standings []results.Standing) [][]string {
	if len(standings) < 2 {
		return nil
	}
	table := [][]string{{"place", "algorithm"}}
	var groups [][]results.Row
	for i, s := range standings {
		place := strconv.Itoa(i + 1)
		if !repeated(standings) {
			place = "–"
		} else if s.Best != s.Worst {
			place += fmt.Sprintf(" (%d–%d)", s.Best, s.Worst)
		}
		table, groups = append(table, []string{place, s.Algorithm}), append(groups, s.Rows)
	}
	addMeans(table, groups, "tcp_share", "delay_mean_ms", "tcp_delay_ms", "drop_fraction", "udp_loss", "probe_p99_ms", "probe_loss", "fct_p50_ms", "goodput_ratio", "score")
	return table
}

func repeated(standings []results.Standing) bool {
	return !slices.ContainsFunc(standings, func(s results.Standing) bool { _, ok := s.Score.Spread(); return !ok })
}

// lead says how far the first is ahead of the second.
func lead(standings []results.Standing) string {
	if len(standings) < 2 || !repeated(standings) {
		return ""
	}
	first, second := standings[0], standings[1]
	text := fmt.Sprintf("%s leads %s by %s", first.Algorithm, second.Algorithm, first.Lead(second).Show(1, 3))
	if spread, _ := first.Lead(second).Spread(); spread >= first.Lead(second).Mean {
		return text + ", which does not tell them apart."
	}
	return text + "."
}

// recipe says what the score was made of.
func recipe(terms []results.Term) string {
	var parts []string
	for factor, opening := range []string{
		results.Share: "the share that TCP's payload had of", results.BulkPrompt: "the promptness of",
		results.Prompt: "the promptness of", results.Kept: "the share that was not lost of",
	} {
		var names []string
		for _, t := range terms {
			if t.Factor == results.Factor(factor) {
				names = append(names, t.Name)
			}
		}
		if names != nil {
			parts = append(parts, opening+" "+strings.Join(names, " and "))
		}
	}
	return "In this run the score is " + strings.Join(parts, ", times ") + ". Each scenario counts once."
}

// scoresTable has a column for each experiment, if there are several.
func scoresTable(standings []results.Standing) [][]string {
	if len(standings) < 2 || len(byExperiment(standings[0].Rows)) < 2 {
		return nil
	}
	table := [][]string{{"score in"}}
	for _, rows := range byExperiment(standings[0].Rows) {
		table[0] = append(table[0], rows[0].Experiment)
	}
	for _, s := range standings {
		line := []string{s.Algorithm}
		for _, rows := range byExperiment(s.Rows) {
			line = append(line, column{measure: "score", scale: 1, decimals: 2}.show(rows...))
		}
		table = append(table, line)
	}
	return table
}

func byExperiment(rows []results.Row) [][]results.Row {
	return results.GroupBy(rows, func(r results.Row) string { return r.Experiment })
}

func byAlgorithm(rows []results.Row) [][]results.Row {
	return results.GroupBy(rows, func(r results.Row) string { return r.Algorithm })
}
