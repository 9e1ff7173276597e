package chart

import (
	"fmt"
	"math"
	"strings"
)

const glyphs = "*o+x#@%&=~abcdefghijklmnopq"

// Text draws the chart in characters, width by height besides its labels.
func (c Chart) Text(width, height int) string {
	left, right, top := math.Inf(1), math.Inf(-1), 1e-9
	for _, s := range c.Series {
		for _, p := range s.Points {
			left, right, top = min(left, p.X), max(right, p.X), max(top, p.Y)
		}
	}
	grid := make([][]byte, height)
	for row := range grid {
		grid[row] = []byte(strings.Repeat(" ", width))
	}
	var legend []string
	for i, s := range c.Series {
		glyph := glyphs[i%len(glyphs)]
		legend = append(legend, fmt.Sprintf("%c %s", glyph, s.Name))
		for _, p := range s.Points {
			column := int(math.Round((p.X - left) / max(right-left, 1e-9) * float64(width-1)))
			// Where series coincide they take turns, so that none is hidden.
			if cell := &grid[height-1-int(math.Round(p.Y/top*float64(height-1)))][column]; *cell == ' ' || column%len(c.Series) == i {
				*cell = glyph
			}
		}
	}
	var text strings.Builder
	fmt.Fprintln(&text, c.Y)
	for row, cells := range grid {
		label := ""
		if (height-1-row)%5 == 0 {
			label = fmt.Sprintf("%.3g", top*float64(height-1-row)/float64(height-1))
		}
		fmt.Fprintf(&text, "%6s |%s\n", label, strings.TrimRight(string(cells), " "))
	}
	fmt.Fprintf(&text, "%6s +%s\n%8s", "", strings.Repeat("-", width), "")
	for column := 0; column+6 <= width; column += 12 {
		fmt.Fprintf(&text, "%-12.5g", left+(right-left)*float64(column)/float64(width-1))
	}
	return fmt.Sprintf("%s\n%8s%s\n\n%8s%s\n", strings.TrimRight(text.String(), " "), "", c.X, "", strings.Join(legend, "   "))
}
