package subscriber

import (
	"slices"
	"strings"
)

// readShapedDevices gives d the rows of a ShapedDevices.csv.
func readShapedDevices(d *devices) error {
	h, rows, err := findHeader(d.file)
	if err != nil {
		return err
	}
	if len(d.network.nodes) > 0 && !h.has(parentNode) && !h.has(parentNodeID) && !h.has(anchorNodeID) {
		d.warnf(rows.line, "there is no column %q, so no circuit is under a node; add it", parentNode)
	}
	const shortestRow = 24
	d.expect(min(strings.Count(rows.rest, "\n")+1, len(rows.rest)/shortestRow))
	d.pointIsDecimal = rows.separator == ',' // LibreQoS's own form
	for {
		if err := d.checkSize(rows.line); err != nil {
			return err
		}
		if err := rows.next(); err != nil {
			d.skip(rows.line, err)
			continue
		}
		if len(rows.cells) == 0 {
			return nil
		}
		if slices.Equal(rows.cells, h.cells) { // files were joined
			continue
		}
		r, err := h.fit(rows.cells, rows.separator)
		r.line = rows.line
		if r.cell[ipv4] == "" && r.cell[ipv6] == "" && isTotal(rows.cells) {
			continue
		}
		if err == nil {
			err = d.add(&r)
		}
		if err != nil {
			d.skip(r.line, h.explain(err, rows.cells))
		}
		if r.surplus < 0 && rows.rest == "" && !strings.HasSuffix(d.text, "\n") {
			d.warnf(r.line, "the last row is short and has no line end; check that the file was not cut off")
		}
	}
}
