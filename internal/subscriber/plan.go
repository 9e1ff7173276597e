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
		case p.Min > p.Max && r.surplus == 0: // so no cell has slipped
			d.faultf(r.line, "%w", r.errorf(least, "%.40q is above the maximum, so the circuit gets its maximum of %v; lower it, or raise the maximum", r.cell[least], p.Max))
			p.Min = p.Max
		case p.Min > p.Max:
			return plans, r.errorf(least, "%.40q is above the maximum, %.40q, read as %v; lower it, or raise the maximum", r.cell[least], r.cell[most], p.Max)
		}
	}
	if sqmErr != nil && r.surplus != 0 {
		return plans, r.errorf(sqm, "%w", sqmErr)
	}
	if sqmErr != nil {
		d.faultf(r.line, "the circuit gets the port's aqm: %w", r.errorf(sqm, "%w", sqmErr))
	}
	return plans, nil
}

// rate reads one cell, and notes what it shows of the file's decimal mark.
func (d *devices) rate(r *row, c column) (aqm.Rate, error) {
	text := r.cell[c]
	if text == "" {
		return 0, r.errorf(c, "there is no rate; write a number of Mbit/s, such as 50 or 2.5")
	}
	m, err := parseMegabits(text)
	switch {
	case err != nil:
		return 0, r.errorf(c, "%w", err)
	case !m.doubtful:
		d.decimalMarks[m.mark] = true
	case m.mark == pointMark && d.pointIsDecimal:
	case d.unsettled[m.mark]:
		return 0, r.errorf(c,
			"the mark in %q could be one of decimals or of thousands, and the file's other rates do not settle it; write %s for thousands, or %s0 for decimals",
			text, strings.NewReplacer(".", "", ",", "").Replace(text), text)
	default:
		d.doubtful[m.mark] = true
	}
	return m.rate, nil
}

// markSet has an entry for each mark.
type markSet [commaMark + 1]bool

// unsettledMarks returns the marks of doubtful numbers, which were read as decimals,
// that are not the one mark of the file's plain decimals.
func (d *devices) unsettledMarks() (marks markSet) {
	marks[pointMark] = d.doubtful[pointMark] && (!d.decimalMarks[pointMark] || d.decimalMarks[commaMark])
	marks[commaMark] = d.doubtful[commaMark] && (!d.decimalMarks[commaMark] || d.decimalMarks[pointMark])
	return marks
}
