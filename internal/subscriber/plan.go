package subscriber

import (
	"strings"

	"github.com/weir-router/weir/aqm"
)

// plan reads a row's rates and algorithms.
func (d *devices) plan(r *row) (plans [2]Plan, err error) {
	algorithms, sqmErr := parseSQM(r.cell[sqm])
	for direction := range plans {
		p, least, most := &plans[direction], downloadMin+column(direction), downloadMax+column(direction)
		p.AQM = algorithms[direction]
		if r.cell[least] != "" {
			if p.Min, err = d.rate(r, least); err != nil {
				return plans, err
			}
		}
		if p.Max, err = d.rate(r, most); err != nil {
			return plans, err
		}
		if err := checkRange(r.cell[most], p.Max, maxCircuitRate); err != nil {
			return plans, r.errorf(most, "%w", err)
		}
		switch {
		case p.Min < 0:
			return plans, r.errorf(least, "%.40q is below zero; write a number of Mbit/s, or 0 for no minimum", r.cell[least])
		case p.Min > p.Max:
			return plans, r.errorf(least, "%.40q is above the maximum, %.40q, read as %v; lower it, or raise the maximum", r.cell[least], r.cell[most], p.Max)
		}
	}
	if sqmErr != nil {
		return plans, r.errorf(sqm, "%w", sqmErr)
	}
	return plans, nil
}

// rate reads one cell, and notes what it shows of the file's decimal mark.
func (d *devices) rate(r *row, c column) (aqm.Rate, error) {
	text := r.cell[c]
	if text == "" {
		return 0, r.errorf(c, "the cell is empty; write a number of Mbit/s, such as 50 or 2.5")
	}
	m, err := parseMegabits(text)
	switch {
	case err != nil:
		return 0, r.errorf(c, "%w", err)
	case !m.doubtful:
		d.decimalMarks[m.mark] = true
	case m.mark == pointMark && d.separator == ',': // LibreQoS's own form
	case d.doubts[m.mark] == nil:
		d.doubts[m.mark] = d.errorf(d.line, "%w", r.errorf(c,
			"the mark in %q could be one of decimals or of thousands, and the file's other rates do not settle it; write %s for thousands, or %s0 for decimals",
			text, strings.NewReplacer(".", "", ",", "").Replace(text), text))
	}
	return m.rate, nil
}

// unsettled returns an error if a doubtful number, which was read as a decimal,
// has another mark than the file's plain decimals have.
func (d *devices) unsettled() error {
	for m, other := range [...]mark{pointMark: commaMark, commaMark: pointMark} {
		if d.doubts[m] != nil && (!d.decimalMarks[m] || d.decimalMarks[other]) {
			return d.doubts[m]
		}
	}
	return nil
}
