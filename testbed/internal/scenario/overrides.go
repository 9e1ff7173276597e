package scenario

import (
	"slices"
	"strings"
	"time"

	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/tomlfile"
)

// Overrides are a command line's choices, laid over a scenario's.
type Overrides struct {
	// Settings go to the head if it has their keys, and otherwise to the bottleneck. ecn also
	// goes to the TCP senders, since a queue marks only for those that ask, and congestion only to them.
	Settings []config.Setting
	Variants []Variant
}

// apply returns the tables with every setting that can be swept.
func (o Overrides) apply(tables []tomlfile.Table) []tomlfile.Table {
	tables = slices.Clone(tables)
	for _, name := range []string{"bottleneck", "traffic"} {
		if !slices.ContainsFunc(tables, func(t tomlfile.Table) bool { return t.Name == name }) {
			tables = append(tables, tomlfile.Table{Name: name, Where: tables[0].Where})
		}
	}
	head := new(Scenario).fields()
	for _, s := range o.Settings {
		for i, t := range tables {
			kind := Kind(strings.ToLower(strings.TrimSpace(t.Find("kind").Text)))
			overTCP := t.Name == "traffic" && kind != UDP && kind != Probe
			var takes bool
			switch {
			case head[s.Key] != nil:
				takes = i == 0 && !slices.Contains(unswept, s.Key)
			case s.Key == "congestion":
				takes = overTCP
			default:
				takes = t.Name == "bottleneck" || s.Key == "ecn" && overTCP
			}
			if takes {
				tables[i].Entries = merged(t.Entries, []config.Setting{s})
			}
		}
	}
	return tables
}

// finish adds the rest, once claims and published figures have been read against the file's
// own algorithms and flows. A new duration moves every other time in proportion.
func (o Overrides) finish(s *Scenario) error {
	s.Variants = slices.Concat(o.Variants, s.Variants)
	was := s.Duration
	rest := slices.DeleteFunc(slices.Clone(o.Settings), func(setting config.Setting) bool { return !slices.Contains(unswept, setting.Key) })
	if err := s.fields().fill(tomlfile.Table{Entries: rest}, nil); err != nil {
		return err
	}
	s.top.Entries = merged(s.top.Entries, rest)
	scale := func(d *time.Duration) { *d = time.Duration(float64(*d) * float64(s.Duration) / float64(was)) }
	scale(&s.Warmup)
	for i := range s.Traffic {
		scale(&s.Traffic[i].Start)
		scale(&s.Traffic[i].Stop)
	}
	for i := range s.Changes {
		scale(&s.Changes[i].At)
	}
	return nil
}

// merged returns old with newer in place of the settings of the same keys. A rate
// and a trace take each other's place.
func merged(old, newer []config.Setting) []config.Setting {
	rival := map[string]string{"rate": "trace", "trace": "rate"}
	return append(slices.DeleteFunc(slices.Clone(old), func(s config.Setting) bool {
		return slices.ContainsFunc(newer, func(n config.Setting) bool { return n.Key == s.Key || rival[n.Key] == s.Key })
	}), newer...)
}
