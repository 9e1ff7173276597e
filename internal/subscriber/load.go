package subscriber

import (
	"fmt"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/spec"
)

// Limits on what is read. docs/subscribers.md states them.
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

// Load reads a ShapedDevices.csv and, unless its path is empty, a network.json.
// An error is a [*spec.Error] that names the file, the line, the column and the fix.
func Load(devicesPath, topologyPath string) (*Tree, error) {
	var notes warnings
	network := &topology{}
	if topologyPath != "" {
		f, err := readFile(topologyPath, maxTopologySize, &notes)
		if err == nil {
			network, err = parseTopology(f)
		}
		if err != nil {
			return nil, &spec.Error{Port: -1, Key: "topology", Reason: err.Error()}
		}
	}
	var circuits []Circuit
	f, err := readFile(devicesPath, maxDevicesSize, &notes)
	if err == nil {
		circuits, err = parseDevices(f, network)
	}
	if err != nil {
		return nil, &spec.Error{Port: -1, Key: "subscribers", Reason: err.Error()}
	}
	return &Tree{Nodes: network.nodes, Circuits: circuits, Warnings: notes.list()}, nil
}

// warnings keeps the first of each kind and counts the rest, so that a habit of a
// large file gives one line. A kind is a format.
type warnings struct {
	kinds []warningKind
}

type warningKind struct {
	format, first string
	more          int
}

// count notes a warning, and returns where to put its text if it is the first of its kind.
func (w *warnings) count(format string) *string {
	for i := range w.kinds {
		if w.kinds[i].format == format {
			w.kinds[i].more++
			return nil
		}
	}
	w.kinds = append(w.kinds, warningKind{format: format})
	return &w.kinds[len(w.kinds)-1].first
}

func (w *warnings) list() (all []string) {
	for _, k := range w.kinds {
		if k.more > 0 {
			k.first += fmt.Sprintf(" (and %d more like it)", k.more)
		}
		all = append(all, k.first)
	}
	return all
}
