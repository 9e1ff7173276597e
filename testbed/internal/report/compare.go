package report

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/testbed/internal/results"
)

// document is sentences and tables, for a terminal or in Markdown.
type document struct {
	strings.Builder
	markdown bool
}

func (d *document) say(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	if d.markdown {
		text = escapeMarkdown(text)
	}
	d.WriteString(text + "\n\n")
}

func (d *document) table(lines [][]string) {
	switch {
	case len(lines) < 2:
	case d.markdown:
		d.WriteString(markdownTable(lines))
	default:
		d.WriteString(table.Render(lines) + "\n")
	}
}

// trusted returns a run's rows, without the cells that were starved.
func (d *document) trusted(run *results.Run) []results.Row {
	kept := *run
	kept.Cells = slices.DeleteFunc(slices.Clone(run.Cells), func(c results.Cell) bool { return c.Starved() })
	if starved := len(run.Cells) - len(kept.Cells); starved > 0 {
		d.say("%d starved cells are left out.", starved)
	}
	return kept.Rows()
}

// Against sets an algorithm beside its rivals in the contests that all of them ran, and names
// those in which it is too far behind the first rival.
func Against(run *results.Run, algorithm string, rivals []string, markdown bool) (string, error) {
	d := document{markdown: markdown}
	rows, names := d.trusted(run), append([]string{algorithm}, rivals...)
	rows = slices.DeleteFunc(rows, func(r results.Row) bool { return !slices.Contains(names, r.Algorithm) })
	rows = slices.Concat(slices.DeleteFunc(results.GroupBy(rows, results.Row.Conditions), func(met []results.Row) bool { return len(met) < len(names) })...)
	if len(rows) == 0 {
		return "", fmt.Errorf("no contest has results for all of %s; name algorithms that ran together", strings.Join(names, ", "))
	}
	means := [][]string{{"algorithm"}}
	var groups [][]results.Row
	for _, name := range names {
		means = append(means, []string{name})
		groups = append(groups, slices.DeleteFunc(slices.Clone(rows), func(r results.Row) bool { return r.Algorithm != name }))
	}
	addMeans(means, groups, "tcp_share", "delay_mean_ms", "tcp_delay_ms", "drop_fraction", "udp_loss", "probe_p99_ms", "score")
	pairs := results.Against(rows, algorithm, rivals[0])
	d.say("Means over %d scenarios, with %d contests, on %s.", len(byExperiment(rows)), len(pairs), hostsOf(run))
	d.table(means)

	misses, missed := [][]string{{"contest", "measure", algorithm, rivals[0]}}, 0
	for _, p := range pairs {
		before := len(misses)
		for _, t := range results.RivalTolerances {
			if gap, ok := p.Gap(t); ok && gap > 1 {
				c := columnOf(t.Measure)
				misses = append(misses, []string{p.Own.Contest(), c.heading, c.show(p.Own), c.show(p.Other)})
			}
		}
		missed += min(len(misses)-before, 1)
	}
	d.say("In %d of %d contests, %s is worse than %s by over 5%% of goodput, a quarter of delay, or one point of a class's loss.", missed, len(pairs), algorithm, rivals[0])
	d.table(misses)
	return d.String(), nil
}

func hostsOf(run *results.Run) string {
	if run.Simulated {
		return "simulated TCP"
	}
	return "real TCP"
}

// Beside sets a run beside a reference, such as a simulated one beside a real one, and names the cells that differ.
func Beside(reference, run *results.Run, markdown bool) (string, error) {
	d := document{markdown: markdown}
	pairs := results.Beside(d.trusted(run), d.trusted(reference))
	if len(pairs) == 0 {
		return "", fmt.Errorf("the two runs have no cell in common; run the same scenarios and algorithms in both")
	}
	summary, misses := [][]string{{"scenario", "cells"}}, [][]string{{"cell"}}
	for _, t := range results.ModelTolerances {
		heading := columnOf(t.Measure).heading
		summary[0] = append(summary[0], heading, fmt.Sprintf("within %g%%", 100*t.Share))
		misses[0] = append(misses[0], heading)
	}
	own, _ := pairs.Sides()
	for _, rows := range byExperiment(own) {
		some := slices.DeleteFunc(slices.Clone(pairs), func(p results.Pair) bool { return p.Own.Experiment != rows[0].Experiment })
		summary = append(summary, summarise(rows[0].Experiment, some))
	}
	summary = append(summary, summarise("all", pairs))
	for _, p := range pairs {
		line := []string{p.Own.Contest() + ", " + p.Own.Algorithm}
		for _, t := range results.ModelTolerances {
			if line = append(line, ""); !agrees(p, t) {
				line[len(line)-1] = sideBySide(t.Measure, results.Pairs{p})
			}
		}
		if strings.Join(line[1:], "") != "" {
			misses = append(misses, line)
		}
	}
	d.say("Each pair of figures is %s / %s.", hostsOf(reference), hostsOf(run))
	d.table(summary)
	d.say("%d of %d cells miss a bound.", len(misses)-1, len(pairs))
	d.table(misses)
	return d.String(), nil
}

func agrees(p results.Pair, t results.Tolerance) bool {
	gap, _ := p.Gap(t) // every cell has these measures
	return math.Abs(gap) <= 1
}

func sideBySide(measure string, pairs results.Pairs) string {
	c := columnOf(measure)
	own, others := pairs.Sides()
	theirs, _ := c.mean(others...)
	ours, _ := c.mean(own...)
	return fmt.Sprintf("%.*f / %.*f", c.decimals, theirs, c.decimals, ours)
}

func summarise(name string, pairs results.Pairs) []string {
	line := []string{name, fmt.Sprint(len(pairs))}
	for _, t := range results.ModelTolerances {
		within := slices.DeleteFunc(slices.Clone(pairs), func(p results.Pair) bool { return !agrees(p, t) })
		line = append(line, sideBySide(t.Measure, pairs), fmt.Sprint(len(within)))
	}
	return line
}
