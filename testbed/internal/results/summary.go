package results

import (
	"slices"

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
		for _, name := range slices.Concat(columns, slices.Concat(laterColumns...)) {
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
	for i := range r.Cells {
		if v, ok := r.Cells[i].measure(name); ok {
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

// SweptKeys lists the keys that some rows' points have.
func SweptKeys(rows []Row) (keys []string) {
	for _, r := range rows {
		for _, c := range r.Point.Coordinates() {
			if !slices.Contains(keys, c.Key) {
				keys = append(keys, c.Key)
			}
		}
	}
	return keys
}

// GroupBy splits rows by a property, and keeps the order in which its values first come.
func GroupBy[K comparable](rows []Row, property func(Row) K) (groups [][]Row) {
	index := map[K]int{}
	for _, r := range rows {
		i, seen := index[property(r)]
		if !seen {
			i, groups = len(groups), append(groups, nil)
			index[property(r)] = i
		}
		groups[i] = append(groups[i], r)
	}
	return groups
}

// Conditions is what rows of different algorithms that met in the same contest have in common.
func (r Row) Conditions() scenario.Key {
	r.Algorithm = ""
	return r.Key
}
