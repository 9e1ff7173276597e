package subscriber

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// devices gathers rows, from a file of either format, into circuits.
type devices struct {
	*file
	network *topology

	circuits []Circuit
	origins  []origin // by circuit
	byID     map[string]int32
	owners   map[prefixKey]owner
	scratch  []netip.Prefix

	skipped    int
	firstSkips []error

	// Whether 1,500 is 1.5 shows only in the file's other numbers.
	pointIsDecimal         bool    // whatever those are
	decimalMarks, doubtful markSet // seen in plain decimals, and in numbers like that one
	plainThousands         bool    // a number like 1500 was seen
	// A second reading skips the rows with an unsettled mark, unless it is known to mark thousands.
	unsettled, thousands markSet
}

// origin is a circuit's first row.
type origin struct {
	line   int
	parent string
	listed bool // some row gave it an address, though another circuit may have had that
}

// prefixKey is a prefix without a pointer, so that the collector skips a map of them.
type prefixKey struct {
	address [16]byte
	bits    uint8
}

type owner struct{ circuit, line int32 }

// gather returns the circuits of the rows that read finds, and how many rows it skipped.
// If no row can be used, the fault is the file's, and it is refused.
func gather(f *file, network *topology, read func(*devices) error) (_ []Circuit, skipped int, err error) {
	notesBefore := slices.Clone(f.notes.kinds)
	d := &devices{file: f, network: network}
	err = read(d)
	if unsettled := d.unsettledMarks(); err == nil && unsettled != (markSet{}) {
		f.notes.kinds, network.hints = notesBefore, 0
		d = &devices{file: f, network: network, unsettled: unsettled, thousands: d.thousandsMarks()}
		err = read(d)
	}
	if err != nil {
		return nil, 0, err
	}
	if len(d.circuits) == 0 && d.skipped > 0 {
		return nil, 0, errors.Join(append(d.firstSkips, fmt.Errorf("%s: no row can be used, of %d", f.path, d.skipped))...)
	}
	for i, o := range d.origins {
		if !o.listed {
			f.faultf(o.line, "circuit %.40q has no address, so no packet reaches it", d.circuits[i].ID)
		}
	}
	if cap(d.circuits) > 2*len(d.circuits) { // most rows were further devices
		return slices.Clone(d.circuits), d.skipped, nil
	}
	return d.circuits, d.skipped, nil
}

// expect makes room for about so many circuits. It comes before the first add.
func (d *devices) expect(circuits int) {
	circuits = min(circuits, maxCircuits)
	d.circuits, d.origins = make([]Circuit, 0, circuits), make([]origin, 0, circuits)
	d.byID, d.owners = make(map[string]int32, circuits), make(map[prefixKey]owner, 2*circuits)
}

func (d *devices) checkSize(line int) error {
	if len(d.circuits) > maxCircuits || len(d.owners) > maxAddresses {
		return d.errorf(line, "the file is over the limit of %d circuits and %d addresses; divide it among several routers", maxCircuits, maxAddresses)
	}
	return nil
}

// skip notes a row that cannot be used.
func (d *devices) skip(line int, why error) {
	if d.skipped++; d.skipped <= faultsShown {
		d.firstSkips = append(d.firstSkips, d.errorf(line, "%w", why))
	}
	d.faultf(line, "skipped: %w", why)
}

// add makes a row a new circuit, or a further device of one. After an error the row has added nothing.
func (d *devices) add(r *row) (err error) {
	d.scratch = d.scratch[:0]
	for _, family := range [...]column{ipv4, ipv6} {
		if d.scratch, err = appendPrefixes(d.scratch, r.cell[family], family); err != nil {
			return r.errorf(family, "%w", err)
		}
	}
	var names [mac + 1]string
	for c := circuitID; c <= mac; c++ {
		if names[c], err = r.name(c); err != nil {
			return err
		}
	}
	c := Circuit{ID: names[circuitID], Name: cmp.Or(names[circuitName], names[deviceName])}
	if c.Plan, err = d.plan(r); err != nil {
		return err
	}
	if c.ID == "" {
		if len(d.scratch) == 0 {
			return errors.New("the row has neither a Circuit ID nor an address; fill them in, or remove the row")
		}
		c.ID = d.scratch[0].String()
		d.warnf(r.line, "the row has no Circuit ID, so it is a circuit of its own, with its address %s for an ID", c.ID)
	}
	var found bool
	c.Parent, found = d.network.find(names[parentNodeID], names[parentNode], names[anchorNodeID])
	index, known := d.byID[c.ID]
	if known {
		if err := d.merge(r, index, &c, names[parentNode]); err != nil {
			return err
		}
	} else {
		if !found {
			d.noteOrphan(r.line, c.ID, names[parentNodeID], names[parentNode])
		}
		index = int32(len(d.circuits))
		c.ID, c.Name = strings.Clone(c.ID), strings.Clone(c.Name) // or they would keep the whole file in memory
		d.byID[c.ID] = index
		d.circuits, d.origins = append(d.circuits, c), append(d.origins, origin{line: r.line, parent: names[parentNode]})
	}
	if device := (Device{strings.Clone(names[deviceName]), strings.Clone(names[mac])}); device != (Device{}) {
		d.circuits[index].Devices = append(d.circuits[index].Devices, device)
	}
	d.claim(r.line, index)
	return nil
}

// merge compares a further row with its circuit's first, which counts.
func (d *devices) merge(r *row, index int32, later *Circuit, parent string) error {
	c, first := &d.circuits[index], d.origins[index]
	if later.Parent != c.Parent || len(d.network.nodes) == 0 && parent != first.parent {
		return fmt.Errorf("circuit %.40q has another parent on line %d; give all its rows the same one, or this row its own Circuit ID", c.ID, first.line)
	}
	differs := false
	for direction, plan := range later.Plan {
		kept := &c.Plan[direction]
		kept.AQM = cmp.Or(kept.AQM, plan.AQM)
		plan.AQM = cmp.Or(plan.AQM, kept.AQM)
		differs = differs || plan != *kept
	}
	if differs {
		d.faultf(r.line, "circuit %.40q has other rates or another sqm on line %d, and those count", c.ID, first.line)
	}
	return nil
}

// claim gives a circuit those of the row's addresses that no earlier circuit has.
func (d *devices) claim(line int, index int32) {
	c := &d.circuits[index]
	c.Addresses = slices.Grow(c.Addresses, len(d.scratch))
	for _, p := range d.scratch {
		d.origins[index].listed = true
		key := prefixKey{p.Addr().As16(), uint8(p.Bits())}
		other, taken := d.owners[key]
		if !taken {
			d.owners[key] = owner{index, int32(line)}
			c.Addresses = append(c.Addresses, p)
		} else if other.circuit != index {
			d.faultf(line, "circuit %.40q does not get %v, which circuit %.40q has on line %d; remove it from one of them", c.ID, p, d.circuits[other.circuit].ID, other.line)
		}
	}
}

// noteOrphan warns of a circuit whose parent is no node, if it names one.
func (d *devices) noteOrphan(line int, circuit, id, name string) {
	// These are LibreQoS's word for a blank, and the nodes that it makes up for one.
	if strings.EqualFold(name, "none") {
		name = ""
	}
	switch {
	case name == "" && id == "", strings.HasPrefix(name, "Generated_PN_"):
	case d.network.path == "":
		d.warnf(line, "there is no topology, so the parent %.40q is ignored; name network.json with the key topology", cmp.Or(name, id))
	case len(d.network.nodes) == 0: // a flat network
	default:
		d.faultf(line, "circuit %.40q is directly under the port, since %s has no node %.60q%s; correct its parent, or add the node",
			circuit, d.network.path, cmp.Or(name, id), d.network.hint(name))
	}
}
