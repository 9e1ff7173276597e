package subscriber

import (
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

// column is a column of ShapedDevices.csv that means something here.
type column int

const (
	noColumn column = iota
	circuitID
	circuitName
	deviceName
	parentNode
	parentNodeID
	anchorNodeID
	mac
	ipv4
	ipv6
	downloadMin // a rate's column plus a Direction is that direction's
	uploadMin
	downloadMax
	uploadMax
	comment
	sqm
	columnCount
)

// titles are the headers of each column: today's, and then those of older versions.
var titles = [columnCount][]string{
	circuitID:    {"Circuit ID"},
	circuitName:  {"Circuit Name"},
	deviceName:   {"Device Name", "Hostname"},
	parentNode:   {"Parent Node", "AP"},
	parentNodeID: {"Parent Node ID"},
	anchorNodeID: {"Anchor Node ID", "ID"},
	mac:          {"MAC"},
	ipv4:         {"IPv4"},
	ipv6:         {"IPv6"},
	downloadMin:  {"Download Min Mbps", "Download Min"},
	uploadMin:    {"Upload Min Mbps", "Upload Min"},
	downloadMax:  {"Download Max Mbps", "Download Max"},
	uploadMax:    {"Upload Max Mbps", "Upload Max"},
	comment:      {"Comment"},
	sqm:          {"sqm"},
}

func (c column) String() string { return titles[c][0] }

func (c column) isRate() bool { return c >= downloadMin && c <= uploadMax }

// header says which cell of a row is in which column.
type header struct {
	cells   []string
	columns []column         // by cell
	at      [columnCount]int // by column; -1 if the file lacks it
}

func (h *header) has(c column) bool { return h.at[c] >= 0 }

func newHeader(cells []string) *header {
	h := &header{cells: slices.Clone(cells), columns: make([]column, len(cells))}
	folded := make([]string, len(cells))
	for i, cell := range cells {
		folded[i] = fold(cell[:min(len(cell), maxName)])
	}
	for c, names := range titles {
		h.at[c] = -1
		for _, name := range names {
			if h.at[c] < 0 {
				h.at[c] = slices.Index(folded, fold(name))
			}
		}
	}
	// Before there were circuits, ID was the row's own.
	if !h.has(circuitID) && h.has(anchorNodeID) && folded[h.at[anchorNodeID]] == "id" {
		h.at[circuitID], h.at[anchorNodeID] = h.at[anchorNodeID], -1
	}
	for c, i := range h.at {
		if i >= 0 {
			h.columns[i] = column(c)
		}
	}
	return h
}

// findHeader passes over comments and titles, and returns a scanner for the rows
// below the header. The separator is the one with which a line is a header.
func findHeader(f *file) (*header, *scanner, error) {
	const maxTitleLines, leastKnown, longest = 100, 3, 64 << 10
	number, offset, tried, device := 0, 0, 0, 0
	for line := range strings.Lines(f.text) {
		number, offset = number+1, offset+len(line)
		if trim(line) == "" || isComment(strings.TrimLeft(line, `" `)) {
			continue
		}
		if tried++; tried > maxTitleLines || len(line) > longest {
			break
		}
		for _, separator := range []byte(",;\t|") {
			s := &scanner{rest: line, separator: separator, lines: number - 1}
			if device == 0 && looksLikeDevice(line, separator) {
				device = number
			}
			if s.next() != nil {
				continue
			}
			h := newHeader(s.cells)
			if len(slices.DeleteFunc(slices.Clone(h.columns), func(c column) bool { return c == noColumn })) < leastKnown {
				continue
			}
			if device > 0 {
				return nil, nil, f.errorf(device, "this device is above the header, which is on line %d; move the header to the top", number)
			}
			s.rest = f.text[offset:]
			return h, s, h.check(f, number)
		}
	}
	return nil, nil, f.errorf(1, "the file has no header; start it with a line that names its columns, such as %q",
		"Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps")
}

// check refuses a header that lacks a column or has it twice, and warns of one that is nearly right.
func (h *header) check(f *file, line int) error {
	for c := circuitID; c < columnCount; c++ {
		needed := c == downloadMax || c == uploadMax || c == ipv4 && !h.has(ipv6)
		i := h.resembles(c)
		switch {
		case h.has(c) && i >= 0 && c != comment && c != mac:
			return f.errorf(line, "columns %d and %d are both %v; remove or rename one", h.at[c]+1, i+1, c)
		case h.has(c):
		case needed && i >= 0:
			return f.errorf(line, "column %d, %.40q, is not known, and there is no %q; if that is what it holds, rename it", i+1, h.cells[i], c)
		case needed:
			return f.errorf(line, "there is no column %q; add it", c)
		case i >= 0 && c != comment && c != mac:
			f.warnf(line, "column %d, %.40q, is skipped; if it holds %q, rename it", i+1, h.cells[i], c)
		}
	}
	return nil
}

// resembles finds a skipped cell that may be meant for c, or returns -1. If the
// header has c already, only the same title counts.
func (h *header) resembles(c column) int {
	for i, cell := range h.cells {
		if h.columns[i] != noColumn || cell == "" || len(cell) > maxName {
			continue
		}
		word := fold(cell)
		for _, title := range titles[c] {
			title = fold(title)
			if len(title) < len("sqm") { // ID and AP may well be something else
				continue
			}
			near := strings.HasPrefix(word, title) || levenshtein.ComputeDistance(word, title) <= len(title)/5
			if word == title && c != deviceName || near && !h.has(c) {
				return i
			}
		}
	}
	return -1
}
