package subscriber

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// maxErrors is how many bad rows are reported at once.
const maxErrors = 10

// devices gathers the rows of a ShapedDevices.csv into circuits.
type devices struct {
	*file
	*scanner
	header  *header
	network *topology

	circuits []Circuit
	origins  []origin // by circuit
	byID     map[string]int32
	owners   map[prefixKey]owner
	scratch  []netip.Prefix

	// Whether 1,500 is 1.5 shows only in the file's other numbers.
	decimalMarks [commaMark + 1]bool
	doubts       [commaMark + 1]error // about the first such number with each mark
}

// origin is a circuit's first row.
type origin struct {
	line   int
	parent string
}

// prefixKey is a prefix without a pointer, so that the collector skips a map of them.
type prefixKey struct {
	address [16]byte
	bits    uint8
}

type owner struct{ circuit, line int32 }

func parseDevices(f *file, network *topology) ([]Circuit, error) {
	h, rows, err := findHeader(f)
	if err != nil {
		return nil, err
	}
	if len(network.nodes) > 0 && !h.has(parentNode) && !h.has(parentNodeID) && !h.has(anchorNodeID) {
		f.warnf(rows.line, "there is no column %q, so no circuit is under a node; add it", parentNode)
	}
	const shortestRow = 24
	expected := min(strings.Count(rows.rest, "\n")+1, len(rows.rest)/shortestRow, maxCircuits)
	d := &devices{
		file: f, scanner: rows, header: h, network: network,
		circuits: make([]Circuit, 0, expected), origins: make([]origin, 0, expected),
		byID: make(map[string]int32, expected), owners: make(map[prefixKey]owner, 2*expected),
	}
	err = d.readRows()
	if err = errors.Join(d.unsettled(), err); err != nil { // a doubtful number may have caused the others
		return nil, err
	}
	for i := range d.circuits {
		if len(d.circuits[i].Addresses) == 0 {
			f.warnf(d.origins[i].line, "circuit %.40q has no address, so no packet reaches it", d.circuits[i].ID)
		}
	}
	if len(d.circuits) == 0 {
		f.warnf(rows.line, "there are no circuits, so nobody is held to a plan")
	}
	if cap(d.circuits) > 2*len(d.circuits) { // most rows were further devices
		return slices.Clone(d.circuits), nil
	}
	return d.circuits, nil
}

func (d *devices) readRows() error {
	var failures []error
	for len(failures) < maxErrors {
		if err := d.next(); err != nil {
			return errors.Join(append(failures, d.errorf(d.line, "%w", err))...)
		}
		if len(d.cells) == 0 {
			return errors.Join(failures...)
		}
		if slices.Equal(d.cells, d.header.cells) { // files were joined
			continue
		}
		r, err := d.header.fit(d.cells, d.separator)
		if r.cell[ipv4] == "" && r.cell[ipv6] == "" && isTotal(d.cells) {
			continue
		}
		if err == nil {
			err = d.add(&r)
		}
		if err != nil {
			failures = append(failures, d.errorf(d.line, "%w", d.header.explain(err, d.cells)))
		}
		if len(d.circuits) > maxCircuits || len(d.owners) > maxAddresses {
			return d.errorf(d.line, "the file is over the limit of %d circuits and %d addresses; divide it among several routers", maxCircuits, maxAddresses)
		}
		if r.surplus < 0 && d.rest == "" && !strings.HasSuffix(d.text, "\n") {
			d.warnf(d.line, "the last row is short and has no line end; check that the file was not cut off")
		}
	}
	return errors.Join(append(failures, fmt.Errorf("%s: reading stopped after %d errors", d.path, maxErrors))...)
}

// add makes a row a new circuit, or a further device of one.
func (d *devices) add(r *row) (err error) {
	d.scratch = d.scratch[:0]
	for _, family := range [...]column{ipv4, ipv6} {
		if d.scratch, err = appendPrefixes(d.scratch, r.cell[family], family); err != nil {
			return r.errorf(family, "%w", err)
		}
	}
	var names [anchorNodeID + 1]string
	for c := circuitID; c <= anchorNodeID; c++ {
		if names[c], err = r.name(c); err != nil {
			return err
		}
	}
	c := Circuit{ID: names[circuitID], Name: cmp.Or(names[circuitName], names[deviceName])}
	if c.Plan, err = d.plan(r); err != nil {
		return err
	}
	if c.Parent, err = d.parent(r, names[parentNodeID], names[parentNode], names[anchorNodeID]); err != nil {
		return err
	}
	if c.ID == "" {
		if len(d.scratch) == 0 {
			return errors.New("the row has neither a Circuit ID nor an address; fill them in, or remove the row")
		}
		c.ID = d.scratch[0].String()
		d.warnf(d.line, "the row has no Circuit ID, so it is a circuit of its own, with its address %s for an ID", c.ID)
	}
	index, known := d.byID[c.ID]
	if known {
		err = d.merge(r, index, &c, names[parentNode])
	} else {
		index = int32(len(d.circuits))
		c.ID, c.Name = strings.Clone(c.ID), strings.Clone(c.Name) // or they would keep the whole file in memory
		d.byID[c.ID] = index
		d.circuits, d.origins = append(d.circuits, c), append(d.origins, origin{d.line, names[parentNode]})
	}
	return cmp.Or(err, d.claim(r, index))
}

// merge compares a further row with its circuit's first, which counts.
func (d *devices) merge(r *row, index int32, later *Circuit, parent string) error {
	c, first := &d.circuits[index], d.origins[index]
	if later.Parent != c.Parent || len(d.network.nodes) == 0 && parent != first.parent {
		return r.errorf(d.parentColumn(), "circuit %.40q has another parent on line %d; give all its rows the same one, or this row its own Circuit ID", c.ID, first.line)
	}
	differs := false
	for direction, plan := range later.Plan {
		kept := &c.Plan[direction]
		kept.AQM = cmp.Or(kept.AQM, plan.AQM)
		plan.AQM = cmp.Or(plan.AQM, kept.AQM)
		differs = differs || plan != *kept
	}
	if differs {
		d.warnf(d.line, "circuit %.40q has other rates or another sqm on line %d, and those count", c.ID, first.line)
	}
	return nil
}

// claim gives a circuit the row's addresses.
func (d *devices) claim(r *row, index int32) error {
	c := &d.circuits[index]
	c.Addresses = slices.Grow(c.Addresses, len(d.scratch))
	for _, p := range d.scratch {
		key := prefixKey{p.Addr().As16(), uint8(p.Bits())}
		other, taken := d.owners[key]
		if !taken {
			d.owners[key] = owner{index, int32(d.line)}
			c.Addresses = append(c.Addresses, p)
		} else if other.circuit != index {
			return r.errorf(familyOf(p.String()), "%v is also circuit %.40q's, on line %d; remove it from one of them", p, d.circuits[other.circuit].ID, other.line)
		}
	}
	return nil
}

func (d *devices) parentColumn() column {
	for _, c := range []column{parentNode, parentNodeID} {
		if d.header.has(c) {
			return c
		}
	}
	return anchorNodeID
}

// parent finds a row's node: by its ID, or else its name, or else its anchor.
func (d *devices) parent(r *row, id, name, anchor string) (int32, error) {
	if node, ok := d.network.byID[id]; ok {
		return node, nil
	}
	if node, ok := d.network.byName[name]; ok {
		return node, nil
	}
	if node, ok := d.network.byID[anchor]; ok {
		return node, nil
	}
	if strings.EqualFold(name, "none") { // LibreQoS's word for a blank
		name = ""
	}
	switch {
	case name == "" && id == "":
	case d.network.path == "":
		d.warnf(d.line, "there is no topology, so the parent %.40q is ignored; name network.json with the key topology", cmp.Or(name, id))
	case len(d.network.nodes) == 0: // a flat network
	case name == "":
		return Root, r.errorf(parentNodeID, "%s has no node with the id %.60q; add it there, or leave the cell blank", d.network.path, id)
	default:
		return Root, r.errorf(parentNode, "%s has no node %.60q, and the nearest is %.60q; correct it, add the node there, or leave the cell blank", d.network.path, name, d.network.nearest(name))
	}
	return Root, nil
}
