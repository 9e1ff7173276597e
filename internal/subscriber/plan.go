package subscriber

import (
	"strings"

	"github.com/weir-router/weir/aqm"
)

// plan reads a row's rates and algorithms. A circuit needs only its maximums, so a fault in
// the rest is a warning, unless the row has the wrong length and its cells may have slipped.
func (d *devices) plan(r *row) (plans [2]Plan, err error) {
	for direction := range plans {
		p, most := &plans[direction], downloadMax+column(direction)
		if p.Max, err = d.rate(r, most); err != nil {
			return plans, err
		}
		if err := checkRange(r.cell[most], p.Max, maxCircuitRate); err != nil {
			return plans, r.errorf(most, "%w", err)
		}
	}
	for direction := range plans {
		p := &plans[direction]
		if p.Min, err = d.minimum(r, downloadMin+column(direction), p.Max); err != nil && r.surplus != 0 {
			return plans, err
		} else if err != nil {
			d.faultf(r.line, "the circuit gets a minimum of %v: %w", p.Min, err)
		}
	}
	algorithms, err := parseSQM(r.cell[sqm])
	if err != nil && r.surplus != 0 {
		return plans, r.errorf(sqm, "%w", err)
	} else if err != nil {
		d.faultf(r.line, "the circuit gets the port's aqm: %w", r.errorf(sqm, "%w", err))
	}
	plans[Down].AQM, plans[Up].AQM = algorithms[Down], algorithms[Up]
	return plans, nil
}

// minimum returns a safe rate even with an error.
func (d *devices) minimum(r *row, c column, most aqm.Rate) (aqm.Rate, error) {
	if r.cell[c] == "" {
		return 0, nil
	}
	switch least, err := d.rate(r, c); {
	case err != nil:
		return 0, err
	case least < 0:
		return 0, r.errorf(c, "%.40q is below zero; write a number of Mbit/s, or 0 for no minimum", r.cell[c])
	case least > most:
		return most, r.errorf(c, "%.40q is above the maximum, read as %v; lower it, or raise the maximum", r.cell[c], most)
	default:
		return least, nil
	}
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
		d.decimalMarks[m.mark], d.plainThousands = true, d.plainThousands || m.plainThousands
	case m.mark == pointMark && d.pointIsDecimal:
	case d.thousands[m.mark] && strings.HasSuffix(text, "00"): // 1.544 is also a line's rate
		return 1000 * m.rate, nil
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

// thousandsMarks has the mark that must be one of thousands: the file's decimals all have the
// other, and it writes no thousands without one.
func (d *devices) thousandsMarks() (marks markSet) {
	marks[pointMark] = d.decimalMarks[commaMark] && !d.decimalMarks[pointMark] && !d.plainThousands
	marks[commaMark] = d.decimalMarks[pointMark] && !d.decimalMarks[commaMark] && !d.plainThousands
	return marks
}
