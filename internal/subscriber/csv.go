package subscriber

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/text/textfile"
)

// scanner splits text into rows of trimmed cells. encoding/csv will not serve: when
// strict it refuses 5" dish and a space after a quote, and when lazy it lets an open
// quote swallow the rest of the file.
type scanner struct {
	rest      string
	separator byte
	lines     int // those consumed

	line  int // where the current row starts
	cells []string
}

// next moves to the next row that is neither blank nor a comment. At the end, cells is empty.
// After an error it has passed over one line, and can go on.
func (s *scanner) next() error {
	for s.rest != "" {
		s.line, s.cells = s.lines+1, s.cells[:0]
		_, below, _ := strings.Cut(s.rest, "\n")
		if isComment(strings.TrimLeft(s.rest, " ")) { // its quotes need not pair
			s.rest, s.lines = below, s.line
			continue
		}
		if err := s.split(); err != nil {
			s.rest, s.lines = below, s.line
			return err
		}
		// A spreadsheet puts quotes around a comment that has a comma.
		if !isComment(s.cells[0]) && !allEmpty(s.cells) {
			return nil
		}
	}
	s.cells = nil
	return nil
}

func allEmpty(cells []string) bool {
	return !slices.ContainsFunc(cells, func(cell string) bool { return cell != "" })
}

// isComment also takes the fence around text that was pasted from Markdown.
func isComment(text string) bool {
	return strings.HasPrefix(text, "#") && !textfile.IsFormulaError(text) || strings.HasPrefix(text, "```")
}

// split consumes one row.
func (s *scanner) split() error {
	for {
		if len(s.cells) == maxColumns {
			return fmt.Errorf("the row is over the limit of %d cells; is this the right file?", maxColumns)
		}
		s.rest = strings.TrimLeftFunc(s.rest, func(r rune) bool { return isPadding(r) && r != '\n' && r != rune(s.separator) })
		end := s.cellEnd(0)
		cell := s.rest[:end]
		if strings.HasPrefix(cell, `"`) {
			var err error
			if cell, end, err = s.quoted(); err != nil {
				return fmt.Errorf("column %d: %w", len(s.cells)+1, err)
			}
		}
		s.cells = append(s.cells, trim(cell))
		last := end == len(s.rest) || s.rest[end] == '\n'
		s.rest = s.rest[min(end+1, len(s.rest)):]
		if last {
			s.lines++
			return nil
		}
	}
}

// cellEnd finds the next separator or line end.
func (s *scanner) cellEnd(from int) int {
	for from < len(s.rest) && s.rest[from] != s.separator && s.rest[from] != '\n' {
		from++
	}
	return from
}

// quoted reads a cell that starts with a quote.
func (s *scanner) quoted() (cell string, end int, err error) {
	after := 1 // the closing quote
	for {
		i := strings.IndexByte(s.rest[after:], '"')
		if i < 0 {
			return "", 0, s.unclosed()
		}
		after += i + 1
		if !strings.HasPrefix(s.rest[after:], `"`) {
			break
		}
		after++ // a doubled quote stands for one
	}
	cell, end = s.rest[1:after-1], s.cellEnd(after)
	if trim(s.rest[after:end]) != "" {
		if s.cellEnd(0) < after {
			return "", 0, s.unclosed()
		}
		return s.rest[:end], end, nil // as in "The Oaks" Farm
	}
	_, below, spansLines := strings.Cut(cell, "\n")
	if spansLines && looksLikeDevice(below, s.separator) {
		return "", 0, s.unclosed()
	}
	s.lines += strings.Count(cell, "\n")
	return strings.ReplaceAll(cell, `""`, `"`), end, nil
}

func (s *scanner) unclosed() error {
	return fmt.Errorf(`the quote that opens %.30q is not closed where the cell ends; close it, and write "" for a quote inside`, s.rest[1:s.cellEnd(0)])
}

// looksLikeDevice reports whether text has an address among several cells, as a device's row has.
func looksLikeDevice(text string, separator byte) bool {
	if strings.Count(text, string(separator)) < 4 {
		return false
	}
	for cell := range strings.SplitSeq(text, string(separator)) {
		if familyOf(strings.Trim(cell, `" `)) != noColumn {
			return true
		}
	}
	return false
}
