package main

import (
	"fmt"
	"slices"
	"strings"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/internal/text/table"
)

// goal is a row's target, and whether it was met. The zero goal is none.
type goal struct {
	text string
	met  bool
}

func (g goal) verdict() string {
	switch {
	case g.text == "":
		return ""
	case g.met:
		return "met"
	}
	return "MISSED"
}

func ratios(a, b []float64) []float64 { return floats.DivTo(make([]float64, len(a)), a, b) }

// report adds a row of rates, with a target for their ratio. A target of 0 is none.
func (c *contest) report(work string, ours, theirs []float64, target float64) {
	ratio := ratios(ours, theirs)
	var g goal
	if target != 0 {
		g = goal{fmt.Sprint(target), median(ratio) >= target}
	}
	c.row(work, "M/s", ours, theirs, ratio, g)
}

// row adds a row of medians in any unit.
func (c *contest) row(work, unit string, ours, theirs, ratio []float64, g goal) {
	c.rows = append(c.rows, []string{
		work, fmt.Sprintf("%.4g %s", median(ours), unit), fmt.Sprintf("%.4g %s", median(theirs), unit), fmt.Sprintf("%.2f", median(ratio)),
		fmt.Sprintf("%.2f–%.2f", quantile(ratio, 0.25), quantile(ratio, 0.75)), fmt.Sprintf("%.2f–%.2f", slices.Min(ratio), slices.Max(ratio)), g.text, g.verdict(),
	})
}

// note adds a line under the table, unless it is there already.
func (c *contest) note(format string, args ...any) {
	line := fmt.Sprintf(format, args...)
	if !slices.Contains(c.notes, line) {
		c.notes = append(c.notes, line)
	}
}

// print writes out the rows and notes so far, and forgets them.
func (c *contest) print() {
	if len(c.rows) > 0 {
		fmt.Print(table.Render(slices.Insert(c.rows, 0, []string{"work", "Weir", "peer", "ratio", "quartiles", "range", "target", ""})))
	}
	if len(c.rows)+len(c.notes) > 0 {
		fmt.Println(strings.Join(append(c.notes, ""), "\n"))
	}
	c.rows, c.notes = nil, nil
}
