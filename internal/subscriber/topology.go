package subscriber

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/text/suggest"
)

// topology is a network.json, or a network.effective.json, which has the same shape.
// The zero value stands for none.
type topology struct {
	path         string
	nodes        []Node
	byName, byID map[string]int32
	hints        int
}

// find returns a row's node: by its ID, or else its name, or else its anchor. Without one it is Root.
func (t *topology) find(id, name, anchor string) (node int32, found bool) {
	if node, found = t.byID[id]; found {
		return node, true
	}
	if node, found = t.byName[name]; found {
		return node, true
	}
	if node, found = t.byID[anchor]; found {
		return node, true
	}
	return Root, false
}

// hint names the node that is most like a name. It compares every node, so it does that only a few times.
func (t *topology) hint(name string) string {
	if t.hints++; t.hints > faultsShown || name == "" {
		return ""
	}
	names := make([]string, len(t.nodes))
	for i, n := range t.nodes {
		names[i] = n.Name
	}
	return fmt.Sprintf(" (the nearest is %.60q)", suggest.Nearest(name, names))
}

var bandwidthKeys = [2]string{Down: "downloadBandwidthMbps", Up: "uploadBandwidthMbps"}

// networkReader reads the nodes in their order, and sees a name that is given twice.
type networkReader struct {
	*jsonFile
	*topology
	offsets []int64          // of each node's name
	aliases map[string]int32 // other names by which a circuit may call a node
	skipped bool
}

func parseTopology(text *file) (*topology, error) {
	f, err := openJSON(text)
	if err != nil {
		return nil, err
	}
	r := &networkReader{jsonFile: f, aliases: map[string]int32{}, topology: &topology{path: f.path, byName: map[string]int32{}, byID: map[string]int32{}}}
	if r.token() != json.Delim('{') {
		return nil, r.errorAt(r.tokens.InputOffset(), "the file must be an object with a key for each node; write {} for a flat network")
	}
	if err := r.readNodes(Root, 1); err != nil {
		return nil, err
	}
	if r.skipped && len(r.nodes) == 0 {
		return nil, r.errorAt(1, `there are no nodes; write each like "Tower": {"downloadBandwidthMbps": 500, "uploadBandwidthMbps": 100}, or {} for a flat network`)
	}
	for alias, node := range r.aliases {
		if _, taken := r.byName[alias]; !taken {
			r.byName[alias] = node
		}
	}
	return r.topology, nil
}

// readNodes reads an object of nodes, from after its opening brace.
func (r *networkReader) readNodes(parent int32, depth int) error {
	for r.tokens.More() {
		name, offset := r.key()
		value := r.token()
		if value != json.Delim('{') {
			r.skip(value)
			if depth == 1 && name == "circuits" && value == json.Delim('[') {
				return r.errorAt(offset, "this is a shaping_inputs.json; give it as the subscribers, and network.effective.json as the topology")
			}
			r.warnf(r.line(offset), "%.40q stands among nodes and is not one, so it is skipped", name)
			r.skipped = true
			continue
		}
		name = tidy(name)
		other, taken := r.byName[name]
		switch {
		case name == "" || len(name) > maxName:
			return r.errorAt(offset, "a node's name has from 1 to %d bytes; rename this one", maxName)
		case taken:
			return r.errorAt(offset, "there is a node %.60q on line %d already; rename one, since circuits find their parent by name", name, r.line(r.offsets[other]))
		case depth > maxDepth:
			return r.errorAt(offset, "the nodes are over the limit of %d levels; flatten the tree", maxDepth)
		case len(r.nodes) == maxNodes:
			return r.errorAt(offset, "the file is over the limit of %d nodes; leave out those that are never full", maxNodes)
		}
		index := int32(len(r.nodes))
		r.byName[name] = index
		r.nodes, r.offsets = append(r.nodes, Node{Name: name, Parent: parent}), append(r.offsets, offset)
		if err := r.readNode(index, depth); err != nil {
			return err
		}
	}
	r.token()
	return nil
}

// readNode reads one node's keys, from after its opening brace.
func (r *networkReader) readNode(index int32, depth int) error {
	name := r.nodes[index].Name
	values, offsets := map[string]string{}, map[string]int64{}
	for r.tokens.More() {
		written, offset := r.key()
		key, value := fold(written), r.token()
		if offsets[key] > 0 && readKeys[key] {
			return r.errorAt(offset, "node %.60q has %.40q twice; keep one", name, written)
		}
		offsets[key] = offset
		switch _, isDelim := value.(json.Delim); {
		case key == "children" && value == json.Delim('{'):
			if err := r.readNodes(index, depth+1); err != nil {
				return err
			}
		case key == "children" && value != nil && (!isDelim || r.tokens.More()):
			return r.errorAt(offset, "the children of %.60q must be an object with a key for each node; write them in braces", name)
		case isDelim:
			r.skip(value)
		case value != nil:
			values[key] = tidy(fmt.Sprint(value))
		}
	}
	r.token()

	var virtual bool
	switch strings.ToLower(values["virtual"]) {
	case "true", "1":
		virtual = true
	case "false", "0", "":
		virtual = strings.EqualFold(values["type"], "virtual")
	default:
		return r.errorAt(offsets["virtual"], "virtual is %.40q in node %.60q; write true or false", values["virtual"], name)
	}
	keepFirst(r.byID, values["id"], index)
	keepFirst(r.aliases, values["name"], index)
	keepFirst(r.aliases, values["activeattachmentname"], index)
	if virtual {
		return nil
	}
	var faults []string
	at := r.offsets[index]
	for direction, key := range bandwidthKeys {
		var err error
		if r.nodes[index].Max[direction], err = nodeRate(values[fold(key)]); err != nil {
			if faults == nil {
				at = cmp.Or(offsets[fold(key)], at)
			}
			faults = append(faults, fmt.Sprint(key, " ", err))
		}
	}
	if faults != nil {
		r.faultf(r.line(at), `node %.60q is limited only by what is above it, since %s; give it Mbit/s from 0.01 to 10000000, or "virtual": true`, name, strings.Join(faults, " and "))
	}
	return nil
}

// nodeRate reads one of a node's rates. An error goes on from the key's name.
func nodeRate(text string) (aqm.Rate, error) {
	m, err := parseMegabits(text)
	switch {
	case text == "":
		return 0, errors.New("is missing")
	case err == nil && m.doubtful && m.mark == commaMark:
		return 0, fmt.Errorf("is %q, where the comma could mark decimals or thousands", text)
	case err != nil || checkRange(text, m.rate, maxNodeRate) != nil:
		return 0, fmt.Errorf("is %.40q", text)
	}
	return m.rate, nil
}

// readKeys are the folded keys that decide a node's rates and place.
var readKeys = map[string]bool{fold(bandwidthKeys[Down]): true, fold(bandwidthKeys[Up]): true, "children": true, "virtual": true}

func keepFirst(index map[string]int32, key string, node int32) {
	if _, taken := index[key]; !taken && key != "" {
		index[key] = node
	}
}
