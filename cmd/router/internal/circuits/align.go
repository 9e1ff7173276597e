package circuits

import (
	"slices"
	"strings"

	"github.com/charmbracelet/x/ansi"

	"github.com/weir-router/weir/internal/text/table"
)

const (
	gap = 2
	// widestName keeps one long name from pushing every row's figures out of sight.
	widestName    = 48
	narrowestName = 4
)

// align lays out rows whose first cells are names, and the rest figures. Names may
// be in any script, and are cut until the lines fit a width, unless that is 0.
func align(rows [][]string, names, width int) []string {
	widths := make([]int, len(rows[0]))
	for _, row := range rows {
		for i := range row {
			row[i] = table.Plain(row[i])
			widths[i] = max(widths[i], min(ansi.StringWidth(row[i]), widestName))
		}
	}
	total := gap * (len(widths) - 1)
	for _, w := range widths {
		total += w
	}
	for ; width > 0 && total > width && slices.Max(widths[:names]) > narrowestName; total-- {
		widths[slices.Index(widths, slices.Max(widths[:names]))]--
	}
	lines := make([]string, len(rows))
	for n, row := range rows {
		var line strings.Builder
		for i, cell := range row {
			if i > 0 {
				line.WriteString(strings.Repeat(" ", gap))
			}
			cell = ansi.Truncate(cell, widths[i], "…")
			padding := strings.Repeat(" ", max(widths[i]-ansi.StringWidth(cell), 0))
			if i < names {
				line.WriteString(cell + padding)
			} else {
				line.WriteString(padding + cell)
			}
		}
		lines[n] = line.String()
	}
	return lines
}
