package results

import (
	"bytes"
	"encoding/csv"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/testbed/internal/scenario"
)

// asText keeps a spreadsheet from taking a name for a formula.
func asText(name string) string {
	if strings.IndexAny(name, "=+-@\t\r") == 0 {
		return "'" + name
	}
	return name
}

func number(v float64) string { return strconv.FormatFloat(math.Round(v*1e6)/1e6, 'f', -1, 64) }

var keyHeadings = []string{"experiment", "profile", "flows", "algorithm"}

func keyFields(k scenario.Key) []string {
	return []string{asText(k.Experiment), string(k.Profile), strconv.Itoa(k.Flows), asText(k.Algorithm)}
}

func encode(records [][]string) []byte {
	var out bytes.Buffer
	_ = csv.NewWriter(&out).WriteAll(records) // a buffer takes all that it is given
	return out.Bytes()
}

// CSV returns results.csv: a line for each row. Its last columns are the swept keys.
func CSV(rows []Row) []byte {
	intervals := func(names []string) (headings []string) {
		for _, name := range names {
			headings = append(headings, name+"_ci95")
		}
		return headings
	}
	fields := func(m Measures, names []string) (out []string) {
		for _, name := range names {
			text := ""
			if v, ok := m[name]; ok {
				text = number(v)
			}
			out = append(out, text)
		}
		return out
	}
	headings, swept := slices.Concat(keyHeadings, columns, []string{"repeats"}, intervals(columns)), SweptKeys(rows)
	for _, later := range laterColumns {
		headings = slices.Concat(headings, later, intervals(later))
	}
	for _, key := range swept {
		headings = append(headings, "sweep_"+key)
	}
	records := [][]string{headings}
	for _, r := range rows {
		record := slices.Concat(keyFields(r.Key), fields(r.Mean, columns), []string{strconv.Itoa(len(r.Cells))}, fields(r.Spread, columns))
		for _, later := range laterColumns {
			record = slices.Concat(record, fields(r.Mean, later), fields(r.Spread, later))
		}
		for _, key := range swept {
			record = append(record, asText(r.Point.Value(key)))
		}
		records = append(records, record)
	}
	return encode(records)
}

// FlowsCSV returns flows.csv, with a line for each bulk flow at each time, or nil if no cell has those.
func FlowsCSV(cells []Cell) []byte {
	records := [][]string{slices.Concat(keyHeadings, []string{"sweep", "repeat", "flow", "seconds", "cwnd", "rtt_ms"})}
	for _, c := range cells {
		for i, f := range c.Series.Flows {
			for j := range min(len(c.Series.Seconds), len(f.Window), len(f.RTTMillis)) {
				records = append(records, append(keyFields(c.Key), asText(string(c.Point)), strconv.Itoa(c.Repeat), strconv.Itoa(i+1),
					number(c.Series.Seconds[j]), number(f.Window[j]), number(f.RTTMillis[j])))
			}
		}
	}
	if len(records) == 1 {
		return nil
	}
	return encode(records)
}
