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

// Row is the repeats of a cell taken together.
type Row struct {
	scenario.Key // with a Repeat of 0
	Cells        []Cell
	Mean         Measures
	// Spread is half of each mean's 95% confidence interval, by Student's t. It
	// is absent with one repeat.
	Spread Measures
}

// Rows groups the cells, in their order.
func (r *Run) Rows() (rows []Row) {
	index := map[scenario.Key]int{}
	for _, c := range r.Cells {
		key := c.Key
		key.Repeat = 0
		if _, seen := index[key]; !seen {
			index[key], rows = len(rows), append(rows, Row{Key: key, Mean: Measures{}, Spread: Measures{}})
		}
		rows[index[key]].Cells = append(rows[index[key]].Cells, c)
	}
	for _, row := range rows {
		for _, name := range slices.Concat(columns, laterColumns) {
			if e, ok := row.estimate(name); ok {
				row.Mean[name] = e.Mean
				if spread, ok := e.Spread(); ok {
					row.Spread[name] = spread
				}
			}
		}
	}
	return rows
}

// estimate takes a measure from the repeats that have it.
func (r Row) estimate(name string) (_ Estimate, ok bool) {
	var values []float64
	for _, c := range r.Cells {
		if name == "score" {
			values = append(values, c.score())
		} else if v, ok := c.Measures[name]; ok {
			values = append(values, v)
		}
	}
	return estimateOf(values), len(values) > 0
}

// Show writes a measure, with its interval if it has one.
func (r Row) Show(name string, decimals int) string {
	if e, ok := r.estimate(name); ok {
		return e.Show(1, decimals)
	}
	return "–"
}

// asText keeps a spreadsheet from taking a name for a formula.
func asText(name string) string {
	if strings.IndexAny(name, "=+-@\t\r") == 0 {
		return "'" + name
	}
	return name
}

// CSV returns results.csv: a line for each row.
func CSV(rows []Row) ([]byte, error) {
	intervals := func(names []string) (headings []string) {
		for _, name := range names {
			headings = append(headings, name+"_ci95")
		}
		return headings
	}
	cells := func(m Measures, names []string) (out []string) {
		for _, name := range names {
			text := ""
			if v, ok := m[name]; ok {
				text = strconv.FormatFloat(math.Round(v*1e6)/1e6, 'f', -1, 64)
			}
			out = append(out, text)
		}
		return out
	}
	records := [][]string{slices.Concat([]string{"experiment", "profile", "flows", "algorithm"},
		columns, []string{"repeats"}, intervals(columns), laterColumns, intervals(laterColumns))}
	for _, r := range rows {
		records = append(records, slices.Concat([]string{asText(r.Experiment), string(r.Profile), strconv.Itoa(r.Flows), asText(r.Algorithm)},
			cells(r.Mean, columns), []string{strconv.Itoa(len(r.Cells))}, cells(r.Spread, columns), cells(r.Mean, laterColumns), cells(r.Spread, laterColumns)))
	}
	var out bytes.Buffer
	err := csv.NewWriter(&out).WriteAll(records)
	return out.Bytes(), err
}
