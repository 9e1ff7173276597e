package scenario

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/trace"
)

// Sweep is a file's scenario at each combination of the values of its lists. With no lists there is one.
type Sweep []Scenario

// Point names one of those combinations, as in "rate=2mbit; congestion=bbr".
type Point string

const pointSeparator = "; "

// Coordinate is a swept key and its value at a point.
type Coordinate struct{ Key, Value string }

// Coordinates takes the point apart.
func (p Point) Coordinates() (all []Coordinate) {
	for part := range strings.SplitSeq(string(p), pointSeparator) {
		if key, value, ok := strings.Cut(part, "="); ok {
			all = append(all, Coordinate{key, value})
		}
	}
	return all
}

// Value returns a key's value at the point, or "".
func (p Point) Value(key string) string {
	for _, c := range p.Coordinates() {
		if c.Key == key {
			return c.Value
		}
	}
	return ""
}

// axis is a list. Lists with the same key and values are one axis, and so move together.
type axis struct {
	name   string
	entry  tomlfile.Entry
	values []string
	places [][2]int // tables and entries
}

// unswept are the keys of the head that are lists of their own, or cannot be.
var unswept = []string{"name", "title", "algorithms", "flows", "profile", "duration", "repeats"}

// sweptValues returns the values of an entry that is swept, or nil.
func sweptValues(table string, e tomlfile.Entry) []string {
	text := strings.TrimSpace(e.Text)
	switch {
	case !strings.HasPrefix(text, "[") || !strings.HasSuffix(text, "]"), e.Key == "points" && !strings.HasPrefix(text, "[[["):
		return nil
	case table == "" && slices.Contains(unswept, e.Key):
		return nil
	case !slices.Contains([]string{"", "bottleneck", "reverse", "traffic", "change"}, table):
		return nil
	}
	var values []string
	depth, from := 0, 1
	for i, r := range text { // commas within a formula's or a point's brackets part nothing
		if strings.ContainsRune("([", r) {
			depth++
		} else if strings.ContainsRune(")]", r) {
			depth--
		}
		if r == ',' && depth == 1 || i == len(text)-1 {
			values, from = append(values, strings.Trim(text[from:i], ` "'`)), i+1
		}
	}
	return values
}

func axesOf(tables []tomlfile.Table) (axes []axis, points int, err error) {
	points = 1
	for i, t := range tables {
		for j, e := range t.Entries {
			values := sweptValues(t.Name, e)
			if values == nil {
				continue
			}
			if at := slices.IndexFunc(axes, func(a axis) bool { return a.entry.Key == e.Key && slices.Equal(a.values, values) }); at >= 0 {
				axes[at].places = append(axes[at].places, [2]int{i, j})
				continue
			}
			if len(values) > maxEntries || slices.Contains(values, "") || len(slices.Compact(slices.Sorted(slices.Values(values)))) < len(values) {
				return nil, 0, e.Errorf("a list takes from 1 to %d values, each of them once", maxEntries)
			}
			if points *= len(values); points > maxCells {
				return nil, 0, e.Errorf("the lists make over %d combinations; shorten them", maxCells)
			}
			name := e.Key
			if t.Name == "reverse" || t.Name == "change" || t.Name == "traffic" && (name == "rate" || name == "flows") {
				name = t.Name + "." + name
			}
			for n, base := 2, name; slices.ContainsFunc(axes, func(a axis) bool { return a.name == name }); n++ {
				name = fmt.Sprint(base, n)
			}
			axes = append(axes, axis{name, e, values, [][2]int{{i, j}}})
		}
	}
	return axes, points, nil
}

// FromTables reads a parsed file.
func FromTables(tables []tomlfile.Table, o Overrides) (Sweep, error) {
	tables = o.apply(tables)
	listAlgorithms(tables)
	axes, points, err := axesOf(tables)
	if err != nil {
		return nil, err
	}
	sweep := make(Sweep, points)
	for n := range sweep {
		var names []string
		for i := range tables {
			tables[i].Entries = slices.Clone(tables[i].Entries)
		}
		stride := points
		for _, a := range axes {
			stride /= len(a.values)
			value := a.values[n/stride%len(a.values)]
			for _, at := range a.places {
				tables[at[0]].Entries[at[1]].Text = value
			}
			if a.entry.Key == "trace" && !slices.ContainsFunc(a.values, func(v string) bool { return v != value && filepath.Base(v) == filepath.Base(value) }) {
				value = filepath.Base(value)
			}
			names = append(names, a.name+"="+value)
		}
		if sweep[n], err = parse(tables); err == nil {
			err = o.finish(&sweep[n])
		}
		if err != nil {
			return nil, err
		}
		sweep[n].Point = Point(strings.Join(names, pointSeparator))
	}
	return sweep, nil
}

// listAlgorithms takes a list under the bottleneck's aqm for the head's algorithms, which meet in one contest.
func listAlgorithms(tables []tomlfile.Table) {
	for i, t := range tables {
		if list := t.Find("aqm"); t.Name == "bottleneck" && sweptValues(t.Name, list) != nil {
			tables[i].Entries = slices.DeleteFunc(slices.Clone(t.Entries), func(e tomlfile.Entry) bool { return e.Key == "aqm" })
			list.Key = "algorithms"
			tables[0].Entries = merged([]tomlfile.Entry{list}, tables[0].Entries)
		}
	}
}

// anchorTraces makes the paths of a file's traces absolute, those in lists too.
func anchorTraces(tables []tomlfile.Table, file string) error {
	for _, t := range tables {
		for i, e := range t.Entries {
			if e.Key != "trace" {
				continue
			}
			paths := sweptValues(t.Name, e)
			if paths == nil {
				if err := trace.Anchor([]tomlfile.Table{{Entries: t.Entries[i : i+1]}}, file); err != nil {
					return err
				}
				continue
			}
			for j := range paths {
				one := []tomlfile.Entry{{Key: e.Key, Text: paths[j], Where: e.Where}}
				if err := trace.Anchor([]tomlfile.Table{{Entries: one}}, file); err != nil {
					return err
				}
				paths[j] = one[0].Text
			}
			t.Entries[i].Text = "[" + strings.Join(paths, ", ") + "]"
		}
	}
	return nil
}

// Cells checks the scenarios and lists their cells.
func (sweep Sweep) Cells(seed uint64) (cells []Cell, err error) {
	for i := range sweep {
		more, err := sweep[i].cells(seed, len(sweep))
		if err != nil {
			return nil, err
		}
		cells = append(cells, more...)
	}
	return cells, nil
}
