package main

import (
	"fmt"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"
)

// goal is a row's target, and whether it was met. The zero goal is none.
type goal struct {
	text   string
	missed bool
	faults []string // checks that failed, which miss it whatever the figure
}

// atLeast returns the goal for a median. A target of 0 is none.
func atLeast(figures []float64, target float64) goal {
	if target == 0 {
		return goal{}
	}
	return goal{text: fmt.Sprint(target), missed: !(median(figures) >= target)}
}

func atMost(figures []float64, target float64) goal {
	return goal{text: fmt.Sprint("at most ", target), missed: !(median(figures) <= target)}
}

func (g goal) String() string {
	switch {
	case len(g.faults) > 0:
		return strings.TrimPrefix(g.text+", **missed**: "+strings.Join(g.faults, "; "), ", ")
	case g.missed:
		return g.text + ", **missed**"
	}
	return g.text
}

func ratios(a, b []float64) []float64 { return floats.DivTo(make([]float64, len(a)), a, b) }

// results is what the part under way has found.
type results struct {
	tables [][][]string // each starts with its header
	notes  []string
}

// add puts a row in the table that has a header.
func (r *results) add(header []string, row ...string) {
	i := slices.IndexFunc(r.tables, func(t [][]string) bool { return slices.Equal(t[0], header) })
	if i < 0 {
		i, r.tables = len(r.tables), append(r.tables, [][]string{header})
	}
	r.tables[i] = append(r.tables[i], row)
}

// report adds a row of rates, with a target for their ratio. A target of 0 is none.
func (r *results) report(work string, ours, theirs []float64, target float64) {
	ratio := ratios(ours, theirs)
	r.row(work, "M/s", ours, theirs, ratio, atLeast(ratio, target))
}

// row adds a row of medians in any unit.
func (r *results) row(work, unit string, ours, theirs, ratio []float64, g goal) {
	r.add([]string{"Work", "Weir", "Peer", "Ratio", "Quartiles", "Target"}, work, figure(median(ours), unit), figure(median(theirs), unit),
		fmt.Sprintf("%.2f", median(ratio)), quartiles(ratio), g.String())
}

func quartiles(ratio []float64) string {
	return fmt.Sprintf("%.2f–%.2f", quantile(ratio, 0.25), quantile(ratio, 0.75))
}

// bound adds a row that has no peer, and whose target is a most.
func (r *results) bound(work, unit string, figures []float64, most float64) {
	r.add([]string{"Work", "Weir", "Range", "Target"}, work, figure(median(figures), unit),
		figure(slices.Min(figures), "")+"–"+figure(slices.Max(figures), ""), atMost(figures, most).String())
}

// figure gives three digits, or all that come before the point.
func figure(x float64, unit string) string {
	format := "%.3g %s"
	if x >= 100 {
		format = "%.0f %s"
	}
	return strings.TrimSpace(fmt.Sprintf(format, x, unit))
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

// count writes a whole number with commas.
func count(n int) string {
	if n < 1000 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%s,%03d", count(n/1000), n%1000)
}

// note adds a line under the tables, unless it is there already.
func (r *results) note(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	if !slices.Contains(r.notes, line) {
		r.notes = append(r.notes, line)
	}
}

// markdown returns the tables and the notes.
func (r *results) markdown() string {
	var text strings.Builder
	for _, table := range r.tables {
		for i, row := range table {
			fmt.Fprintf(&text, "| %s |\n", strings.Join(row, " | "))
			if i == 0 {
				fmt.Fprintf(&text, "|%s\n", strings.Repeat("---|", len(row)))
			}
		}
		text.WriteString("\n")
	}
	for _, note := range r.notes {
		fmt.Fprintf(&text, "- %s\n", note)
	}
	if len(r.notes) > 0 {
		text.WriteString("\n")
	}
	return text.String()
}
