package subscriber

import (
	"errors"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// Limits on what is read. docs/subscriber-files.md states them.
const (
	maxDevicesSize  = 512 << 20
	maxLines        = 5_000_000
	maxColumns      = 20_000 // more than a spreadsheet has
	maxCircuits     = 2_000_000
	maxAddresses    = 8_000_000
	maxTopologySize = 64 << 20
	maxNodes        = 200_000
	maxDepth        = 100
	maxName         = 1000 // bytes in an ID or a name

	minRate        = 10 * aqm.Kbit
	maxCircuitRate = 400 * aqm.Gbit
	maxNodeRate    = 10_000 * aqm.Gbit
)

// Load reads a ShapedDevices.csv or a shaping_inputs.json and, unless its path is empty, a
// network.json. A row that cannot be used is skipped with a warning. An error is a
// [*spec.Error] that names the file, the line, the column and the fix.
func Load(devicesPath, topologyPath string) (*Tree, error) {
	in, err := readInputs(devicesPath, topologyPath, inputs{})
	if err != nil {
		return nil, err
	}
	return in.parse(false)
}

// inputs are the two files. The topology's path is empty if there is none.
type inputs struct{ devices, topology input }

// readInputs reads both files, except that a pipe keeps what it gave before.
func readInputs(devicesPath, topologyPath string, before inputs) (in inputs, err error) {
	if topologyPath != "" {
		if in.topology, err = readInput(topologyPath, maxTopologySize, before.topology); err != nil {
			return in, keyError("topology", err)
		}
	}
	if in.devices, err = readInput(devicesPath, maxDevicesSize, before.devices); err != nil {
		return in, keyError("subscribers", err)
	}
	return in, nil
}

func keyError(key string, err error) error {
	return &spec.Error{Port: -1, Key: key, Reason: err.Error()}
}

// parse builds the tree. With mayBeEmpty, an empty file lists nothing and is no error.
func (in inputs) parse(mayBeEmpty bool) (*Tree, error) {
	var notes warnings
	network := &topology{path: in.topology.path}
	if in.topology.path != "" {
		f, err := decode(in.topology, &notes)
		if err == nil {
			network, err = parseTopology(f)
		}
		if err != nil && (!mayBeEmpty || !errors.Is(err, errEmpty)) {
			return nil, keyError("topology", err)
		}
	}
	t := &Tree{Nodes: network.nodes}
	f, err := decode(in.devices, &notes)
	switch {
	case mayBeEmpty && errors.Is(err, errEmpty):
		err = nil
	case err == nil && startsAnObject.MatchString(f.text):
		t.Circuits, t.Skipped, err = gather(f, network, readShapingInputs)
	case err == nil:
		t.Circuits, t.Skipped, err = gather(f, network, readShapedDevices)
	}
	if err != nil {
		return nil, keyError("subscribers", err)
	}
	t.Warnings, t.FurtherWarnings = notes.list()
	if len(t.Circuits) == 0 {
		t.Warnings = append(t.Warnings, in.devices.path+": there are no circuits, so nobody is held to a plan")
	}
	return t, nil
}
