package scenario

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/config"
	"github.com/weir-router/weir/internal/text/suggest"
	"github.com/weir-router/weir/internal/text/tomlfile"
	"github.com/weir-router/weir/internal/text/units"
)

// fields maps each key of a table to what stores its value.
type fields map[string]func(text string) error

func store[V any](to *V, parse func(string) (V, error)) func(string) error {
	return func(text string) (err error) {
		*to, err = parse(text)
		return err
	}
}

func between[V cmp.Ordered](parse func(string) (V, error), low, high V) func(string) (V, error) {
	return func(text string) (V, error) {
		v, err := parse(text)
		if err == nil && (v < low || v > high) {
			err = fmt.Errorf("%v is out of range; use a value from %v to %v", v, low, high)
		}
		return v, err
	}
}

// listOf reads a list. If distinct, an item may not be there twice.
func listOf[V comparable](parse func(string) (V, error), distinct bool) func(string) ([]V, error) {
	return func(text string) (list []V, err error) {
		items := tomlfile.List(text)
		if len(items) == 0 || len(items) > maxEntries {
			return nil, fmt.Errorf("the list has %d items; give from 1 to %d", len(items), maxEntries)
		}
		for _, item := range items {
			v, err := parse(item)
			if err != nil {
				return nil, err
			}
			if distinct && slices.Contains(list, v) {
				return nil, fmt.Errorf("%v is listed twice; keep one", v)
			}
			list = append(list, v)
		}
		return list, nil
	}
}

func choice[V ~string](choices ...V) func(string) (V, error) {
	return func(text string) (V, error) {
		v := V(strings.ToLower(strings.TrimSpace(text)))
		if !slices.Contains(choices, v) {
			return v, fmt.Errorf("%.40q is not a choice; use one of %q", text, choices)
		}
		return v, nil
	}
}

// line reads text that is to be shown to people.
func line(text string) (string, error) {
	if text = strings.TrimSpace(text); text == "" || len(text) > 200 || strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("%.40q will not do; use one line of up to 200 bytes", text)
	}
	return text, nil
}

// label reads an algorithm's name, in its usual spelling, or a variant's label.
func label(text string) (string, error) {
	if strings.EqualFold(strings.TrimSpace(text), Default) {
		return Default, nil
	}
	if info, err := aqm.Lookup(text); err == nil {
		return string(info.Name), nil
	}
	if name, isolate, ok := isolated(text); ok {
		return string(name) + "+" + string(isolate), nil
	}
	return line(text)
}

// isolated reads a label such as red-le+flows: an algorithm with a queue for each flow, or host.
func isolated(label string) (_ aqm.Algorithm, _ aqm.Isolation, ok bool) {
	name, suffix, _ := strings.Cut(label, "+")
	info, err1 := aqm.Lookup(name)
	isolate, err2 := choice(aqm.IsolateFlows, aqm.IsolateHosts)(suffix)
	return info.Name, isolate, err1 == nil && err2 == nil
}

func rate(text string) (aqm.Rate, error) {
	r, _, err := units.Rate(text)
	return r, err
}

var (
	flowCounts = listOf(between(units.Count, 1, MaxFlows), true)
	moment     = between(units.Duration, 0, maxDuration)
	roundTrip  = between(units.Duration, 0, 10*time.Second)
)

// fill applies a table. Keys that it does not know go to rest, if that is not nil.
func (f fields) fill(t tomlfile.Table, rest *[]config.Setting) error {
	for _, e := range t.Entries {
		set, known := f[e.Key]
		switch {
		case known:
			if err := set(e.Text); err != nil {
				return e.Errorf("%w", err)
			}
		case rest != nil:
			*rest = append(*rest, e)
		default:
			return e.Errorf("there is no such key here; the nearest is %q", suggest.Nearest(e.Key, slices.Sorted(maps.Keys(f))))
		}
	}
	return nil
}

func (s *Scenario) fields() fields {
	all := fields{
		"name":        store(&s.Name, line),
		"title":       store(&s.Title, line),
		"algorithms":  store(&s.Algorithms, listOf(label, true)),
		"flows":       store(&s.Flows, flowCounts),
		"profile":     store(&s.Profiles, listOf(choice(NS3, NS2, Real), true)),
		"duration":    store(&s.Duration, between(units.Duration, time.Second, maxDuration)),
		"warmup":      store(&s.Warmup, moment),
		"rtt":         store(&s.RTT, roundTrip),
		"flow_series": store(&s.FlowSeries, units.Bool),
		"repeats":     store(&s.Repeats, between(units.Count, 1, maxRepeats)),
	}
	maps.Copy(all, s.Hosts.fields())
	return all
}

// parse reads a scenario from tables that have no lists to sweep.
func parse(tables []tomlfile.Table) (s Scenario, err error) {
	s = Scenario{Duration: 30 * time.Second, RTT: 40 * time.Millisecond, Repeats: 1, Flows: []int{4}, top: tables[0]}
	s.Name, _ = line(strings.TrimSuffix(filepath.Base(s.top.Where), ".toml")) // an odd file name gives none
	if err := s.fields().fill(s.top, nil); err != nil {
		return s, err
	}
	s.Name = cmp.Or(s.Name, "scenario")
	readers := map[string]func(tomlfile.Table) error{
		"bottleneck": func(t tomlfile.Table) error { return fields{}.fill(t, &s.Bottleneck) },
		"reverse":    func(t tomlfile.Table) error { return fields{}.fill(t, &s.Reverse) },
		"traffic":    s.readTraffic, "change": s.readChange, "algorithm": s.readVariant, "published": s.readPublished, "claim": s.readClaim,
	}
	counts := map[string]int{}
	for _, t := range tables[1:] {
		read, known := readers[t.Name]
		if !known {
			return s, fmt.Errorf("%s: there is no table %.40q; the nearest is %q", t.Where, t.Name, suggest.Nearest(t.Name, slices.Sorted(maps.Keys(readers))))
		}
		if counts[t.Name]++; counts[t.Name] > maxEntries {
			return s, fmt.Errorf("%s: there are over %d [[%s]] tables; use fewer", t.Where, maxEntries, t.Name)
		}
		if err := read(t); err != nil {
			return s, err
		}
	}
	slices.SortStableFunc(s.Changes, func(a, b Change) int { return cmp.Compare(a.At, b.At) })
	return s, nil
}

func (s *Scenario) readTraffic(table tomlfile.Table) error {
	t := Traffic{Kind: TCP, RTT: s.RTT, Packet: 1500, Congestion: "cubic", Size: 50 << 10, PerSecond: 10, table: table}
	err := fields{
		"kind":       store(&t.Kind, choice(TCP, UDP, Web, Probe)),
		"flows":      store(&t.Flows, between(units.Count, 1, MaxFlows)),
		"rtt":        store(&t.RTT, roundTrip),
		"start":      store(&t.Start, moment),
		"stop":       store(&t.Stop, moment),
		"packet":     store(&t.Packet, between(units.Bytes, 128, 1500)),
		"congestion": store(&t.Congestion, line),
		"ecn":        store(&t.ECN, units.Bool),
		"reverse":    store(&t.Reverse, units.Bool),
		"rate":       store(&t.Rate, between(rate, aqm.Kbit, 2*aqm.Gbit)),
		"on":         store(&t.On, between(units.Duration, time.Millisecond, maxDuration)),
		"off":        store(&t.Off, moment),
		"size":       store(&t.Size, between(units.Bytes, 8, 100<<20)),
		"per_second": store(&t.PerSecond, between(units.Number, 0.01, 1000)),
	}.fill(table, nil)
	if err != nil {
		return err
	}
	takes := map[Kind]string{TCP: "flows packet congestion reverse", UDP: "packet rate on off", Web: "packet congestion size per_second", Probe: "per_second"}
	for _, e := range table.Entries {
		if !slices.Contains(strings.Fields("kind rtt start stop ecn "+takes[t.Kind]), e.Key) {
			return e.Errorf("%s traffic does not take this; its own keys are %s", t.Kind, takes[t.Kind])
		}
	}
	switch {
	case t.Kind == UDP && t.Rate == 0:
		return table.Find("rate").Errorf(`udp traffic needs one, such as "5mbit"`)
	case t.Off > 0 && t.On == 0:
		return table.Find("off").Errorf(`bursts need on as well, such as on = "100ms"`)
	case t.Start >= s.Duration || t.Stop != 0 && t.Start >= t.Stop:
		return table.Find("start").Errorf("%v is not before the traffic's stop or the scenario's end; make it earlier", t.Start)
	}
	t.Congestion = strings.ToLower(t.Congestion)
	s.Traffic = append(s.Traffic, t)
	return nil
}

func (s *Scenario) readChange(t tomlfile.Table) error {
	var c Change
	if err := (fields{"at": store(&c.At, moment)}).fill(t, &c.Settings); err != nil {
		return err
	}
	if c.At == 0 || c.At >= s.Duration {
		return t.Find("at").Errorf("a change needs a time between the start and the end, %v", s.Duration)
	}
	s.Changes = append(s.Changes, c)
	return nil
}

func (s *Scenario) readVariant(t tomlfile.Table) error {
	var v Variant
	if err := (fields{"label": store(&v.Label, label)}).fill(t, &v.Settings); err != nil {
		return err
	}
	if v.Label == "" || slices.ContainsFunc(s.Variants, func(other Variant) bool { return other.Label == v.Label }) {
		return t.Find("label").Errorf(`each [[algorithm]] needs a label of its own, such as "my-curve"`)
	}
	s.Variants = append(s.Variants, v)
	return nil
}

func (s *Scenario) readPublished(t tomlfile.Table) error {
	p, figures := Published{Flows: s.Flows}, listOf(between(units.Number, 1e-9, 1e9), false)
	if err := (fields{"algorithm": store(&p.Algorithm, label), "mean_avg": store(&p.Average, figures), "link_mbit": store(&p.Link, figures)}).fill(t, nil); err != nil {
		return err
	}
	if p.Algorithm == "" || len(p.Average) != len(s.Flows) || len(p.Link) != len(s.Flows) {
		return fmt.Errorf("%s: published figures need an algorithm, and a mean_avg and a link_mbit for each of the flows %v", t.Where, s.Flows)
	}
	s.Published = append(s.Published, p)
	return nil
}

func (s *Scenario) readClaim(t tomlfile.Table) error {
	c := Claim{Flows: s.Flows}
	err := fields{
		"text": store(&c.Text, line), "algorithm": store(&c.Algorithm, label), "flows": store(&c.Flows, flowCounts),
		"measure": store(&c.Measure, choice(slices.Sorted(maps.Keys(ClaimMeasures))...)), "margin": store(&c.Margin, between(units.Number, 0, 1)),
	}.fill(t, nil)
	c.Rivals = slices.DeleteFunc(slices.Clone(s.Algorithms), func(name string) bool { return name == c.Algorithm })
	if err == nil && (c.Text == "" || c.Algorithm == "" || c.Measure == "" || len(c.Rivals) == 0) {
		err = fmt.Errorf("%s: a claim needs text, an algorithm and a measure, and the scenario's algorithms must include a rival", t.Where)
	}
	s.Claims = append(s.Claims, c)
	return err
}
