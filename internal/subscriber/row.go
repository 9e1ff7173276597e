package subscriber

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/text/textfile"
)

// row is a device's cells, by column.
type row struct {
	line  int
	cell  [columnCount]string
	place [columnCount]int // each cell's number in the line, from 1; 0 in a row that came from JSON
	// surplus is how many more cells than the header the line has, once its lists
	// of addresses are joined.
	surplus int
}

// errorf returns an error about one cell.
func (r *row) errorf(c column, format string, args ...any) error {
	if r.place[c] == 0 {
		return fmt.Errorf("%s: %w", inputKeys[c], fmt.Errorf(format, args...))
	}
	return fmt.Errorf("column %d, %v: %w", r.place[c], c, fmt.Errorf(format, args...))
}

// fit puts cells in their columns. People leave out empty cells at the end, and the
// quotes around a list of addresses or a comment. Any other shift is refused, here
// or when an address or a rate fails to parse.
func (h *header) fit(cells []string, separator byte) (r row, err error) {
	next := 0
	for _, c := range h.columns {
		end := next + 1
		for (c == ipv4 || c == ipv6) && end < len(cells) && cells[end-1] != "" && familyOf(cells[end]) == c {
			end++
		}
		r.place[c] = next + 1
		if next < len(cells) {
			r.cell[c] = strings.Join(cells[next:end], ",")
		}
		next = end
	}
	r.surplus = len(cells) - next
	if r.surplus <= 0 {
		return r, nil
	}
	for c := downloadMin; c <= uploadMax && separator == ','; c++ {
		follower := r.place[c] // as an index, the cell after c's
		if h.has(c) && h.endsRates(c) && isPlainNumber(cells[follower]) {
			return r, r.errorf(c, "the number %.20s follows it, so a comma may mark decimals or thousands; write rates like 2.5 and 1500", cells[follower])
		}
	}
	_, sqmErr := parseSQM(r.cell[sqm])
	if allEmpty(cells[next:]) && sqmErr == nil {
		return r, nil
	}
	if !h.endsInComment() {
		return r, fmt.Errorf("column %d: the header has no column for it; remove it, or give it a title", next+1)
	}
	if h.has(sqm) {
		r.place[sqm] += r.surplus
		r.cell[sqm] = cells[r.place[sqm]-1]
		return r, nil
	}
	if last := cells[len(cells)-1]; last != "" {
		if _, err := parseSQM(last); err == nil {
			return r, fmt.Errorf("column %d: %q has no column; add sqm to the end of the header, or put the comment in quotes", len(cells), last)
		}
	}
	return r, nil
}

// endsRates reports whether c is the last of a run of rates.
func (h *header) endsRates(c column) bool {
	after := h.at[c] + 1
	return after == len(h.columns) || !h.columns[after].isRate()
}

// endsInComment reports whether a comment that takes up several cells would move only sqm.
func (h *header) endsInComment() bool {
	return h.has(comment) && (!h.has(sqm) || h.at[sqm] > h.at[comment]) &&
		!slices.ContainsFunc(h.columns[h.at[comment]+1:], func(c column) bool { return c != noColumn && c != sqm })
}

// explain adds the likely cause to an error in a row of the wrong length.
func (h *header) explain(err error, cells []string) error {
	switch {
	case len(cells) > len(h.cells):
		return fmt.Errorf("%w (the row is longer than the header, so check that text with a separator in it is in quotes)", err)
	case len(cells) < len(h.cells):
		return fmt.Errorf("%w (the row is shorter than the header, so check that no cell is missing; if it is a note, start it with #)", err)
	}
	return err
}

// isTotal reports whether a row starts like a spreadsheet's sums.
func isTotal(cells []string) bool {
	first := cells[slices.IndexFunc(cells, func(cell string) bool { return cell != "" })]
	return slices.Contains([]string{"total", "totals", "grandtotal", "sum"}, fold(first))
}

// name returns a cell that holds an ID or a name.
func (r *row) name(c column) (string, error) {
	switch {
	case len(r.cell[c]) > maxName:
		return "", r.errorf(c, "this is over the limit of %d bytes; shorten it", maxName)
	case c == circuitID && textfile.IsFormulaError(r.cell[c]):
		return "", r.errorf(c, "%.20q is a spreadsheet's error; mend its formula", r.cell[c])
	case c == circuitID && strings.Contains(r.cell[c], "E+") && isPlainNumber(strings.Replace(r.cell[c], ",", ".", 1)):
		return "", r.errorf(c, "%.20q is a long number that a spreadsheet has rounded, so circuits could merge; format the column as text, and export again", r.cell[c])
	}
	return tidy(r.cell[c]), nil
}
