// Package table lays out text in columns.
package table

import (
	"strings"
	"text/tabwriter"
)

// Render aligns rows of cells.
func Render(rows [][]string) string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 3, ' ', 0)
	for _, row := range rows {
		_, _ = w.Write([]byte(strings.Join(row, "\t") + "\n")) // a Builder takes everything
	}
	_ = w.Flush()
	return text.String()
}
