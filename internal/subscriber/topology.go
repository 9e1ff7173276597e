package subscriber

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/weir-router/weir/internal/text/suggest"
)

// topology is a network.json. The zero value stands for none.
type topology struct {
	path         string
	nodes        []Node
	byName, byID map[string]int32
}

func (t *topology) nearest(name string) string {
	names := make([]string, len(t.nodes))
	for i, n := range t.nodes {
		names[i] = n.Name
	}
	return suggest.Nearest(name, names)
}

var bandwidthKeys = [2]string{Down: "downloadBandwidthMbps", Up: "uploadBandwidthMbps"}

// networkReader walks the tokens, and so knows their order and their places, and
// sees a name that is given twice.
type networkReader struct {
	*file
	*topology
	tokens  *json.Decoder
	offsets []int64          // of each node's name
	aliases map[string]int32 // other names by which a circuit may call a node
	skipped bool
}

func parseTopology(f *file) (*topology, error) {
	r := &networkReader{
		file: f, tokens: json.NewDecoder(strings.NewReader(f.text)), aliases: map[string]int32{},
		topology: &topology{path: f.path, byName: map[string]int32{}, byID: map[string]int32{}},
	}
	r.tokens.UseNumber()
	if err := r.checkSyntax(); err != nil {
		return nil, err
	}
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

// place gives the line and column of the byte before an offset.
func (r *networkReader) place(offset int64) (line, column int) {
	before := r.text[:max(min(int(offset), len(r.text))-1, 0)]
	return strings.Count(before, "\n") + 1, utf8.RuneCountInString(before[strings.LastIndexByte(before, '\n')+1:]) + 1
}

func (r *networkReader) errorAt(offset int64, format string, args ...any) error {
	line, column := r.place(offset)
	return r.errorf(line, "column %d: %w", column, fmt.Errorf(format, args...))
}

func (r *networkReader) checkSyntax() error {
	err := json.Unmarshal([]byte(r.text), new(json.RawMessage))
	bad := (*json.SyntaxError)(nil)
	if !errors.As(err, &bad) {
		return err
	}
	at := max(int(bad.Offset)-1, 0)
	before, from := trim(r.text[:at]), r.text[at:]
	fix := "put names in straight double quotes, a comma between entries, and numbers like 2.5"
	switch {
	case strings.Contains(err.Error(), "max depth"):
		return r.errorAt(bad.Offset, "the nodes are over the limit of %d levels; flatten the tree", maxDepth)
	case strings.Contains(err.Error(), "unexpected end"):
		fix = "the file is cut off, or a closing brace is missing"
	case strings.HasSuffix(before, ",") && strings.HasPrefix(from, "}"):
		fix = "remove the comma before this brace"
	case strings.HasPrefix(from, "/") || strings.HasPrefix(from, "#"):
		fix = "JSON has no comments, so remove it"
	case strings.HasPrefix(from, "`"):
		fix = "remove the lines of backticks that came with the pasted text"
	case before == "":
		fix = "a network.json starts with {, and ShapedDevices.csv goes with the key subscribers"
	}
	return r.errorAt(bad.Offset, "this is not JSON: %v; %s", err, fix)
}

// token cannot fail once checkSyntax has passed.
func (r *networkReader) token() json.Token {
	t, _ := r.tokens.Token()
	return t
}

// key reads an object's next key, and gives the place of its closing quote.
func (r *networkReader) key() (string, int64) {
	key, _ := r.token().(string)
	return key, r.tokens.InputOffset()
}

// skip passes over the rest of a value, given its first token.
func (r *networkReader) skip(first json.Token) {
	if _, opens := first.(json.Delim); opens {
		for r.tokens.More() {
			r.skip(r.token())
		}
		r.token()
	}
}

// readNodes reads an object of nodes, from after its opening brace.
func (r *networkReader) readNodes(parent int32, depth int) error {
	for r.tokens.More() {
		name, offset := r.key()
		value := r.token()
		if value != json.Delim('{') {
			r.skip(value)
			if !r.skipped { // finding the line takes a pass over the file
				line, _ := r.place(offset)
				r.warnf(line, "%.40q stands among nodes and is not one, so it is skipped, as are others like it", name)
			}
			r.skipped = true
			continue
		}
		name = tidy(name)
		other, taken := r.byName[name]
		switch {
		case name == "" || len(name) > maxName:
			return r.errorAt(offset, "a node's name has from 1 to %d bytes; rename this one", maxName)
		case taken:
			line, _ := r.place(r.offsets[other])
			return r.errorAt(offset, "there is a node %.60q on line %d already; rename one, since circuits find their parent by name", name, line)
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
	for direction, key := range bandwidthKeys {
		text, offset := values[fold(key)], cmp.Or(offsets[fold(key)], r.offsets[index])
		if text == "" {
			return r.errorAt(offset, `node %.60q has no %s; give it a number, or "virtual": true if it is not shaped`, name, key)
		}
		m, err := parseMegabits(text)
		if err == nil && m.doubtful && m.mark == commaMark {
			err = fmt.Errorf("the comma in %q could mark decimals or thousands; write a number like 2.5 or 1500", text)
		}
		if err = cmp.Or(err, checkRange(text, m.rate, maxNodeRate)); err != nil {
			return r.errorAt(offset, "%s of node %.60q: %w", key, name, err)
		}
		r.nodes[index].Max[direction] = m.rate
	}
	return nil
}

// readKeys are the folded keys that decide a node's rates and place.
var readKeys = map[string]bool{fold(bandwidthKeys[Down]): true, fold(bandwidthKeys[Up]): true, "children": true, "virtual": true}

func keepFirst(index map[string]int32, key string, node int32) {
	if _, taken := index[key]; !taken && key != "" {
		index[key] = node
	}
}
