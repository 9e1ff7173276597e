package results

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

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
		for _, name := range Columns {
			var values []float64
			for _, c := range row.Cells {
				if v, ok := c.Measures[name]; ok {
					values = append(values, v)
				}
			}
			if n := float64(len(values)); n > 0 {
				if row.Mean[name] = stat.Mean(values, nil); n > 1 {
					row.Spread[name] = distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975) * stat.StdDev(values, nil) / math.Sqrt(n)
				}
			}
		}
	}
	return rows
}

// Show writes a measure, with its interval if it has one.
func (r Row) Show(name string, decimals int) string {
	mean, ok := r.Mean[name]
	if !ok {
		return "–"
	}
	if spread, ok := r.Spread[name]; ok {
		return fmt.Sprintf("%.*f ± %.*f", decimals, mean, decimals, spread)
	}
	return fmt.Sprintf("%.*f", decimals, mean)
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
	header := slices.Concat([]string{"experiment", "profile", "flows", "algorithm"}, Columns, []string{"repeats"})
	for _, name := range Columns {
		header = append(header, name+"_ci95")
	}
	cells := func(m Measures) (out []string) {
		for _, name := range Columns {
			text := ""
			if v, ok := m[name]; ok {
				text = strconv.FormatFloat(math.Round(v*1e6)/1e6, 'f', -1, 64)
			}
			out = append(out, text)
		}
		return out
	}
	records := [][]string{header}
	for _, r := range rows {
		records = append(records, slices.Concat([]string{asText(r.Experiment), string(r.Profile), strconv.Itoa(r.Flows), asText(r.Algorithm)},
			cells(r.Mean), []string{strconv.Itoa(len(r.Cells))}, cells(r.Spread)))
	}
	var out bytes.Buffer
	err := csv.NewWriter(&out).WriteAll(records)
	return out.Bytes(), err
}

// Standing is an algorithm's place across several contests.
type Standing struct {
	Algorithm                            string
	Score, Utilisation, P99, Worst, Jain float64
}

// Rank orders the algorithms that ran in every contest by mean power: the share
// of the link that was used, times the share of a round trip that was not spent
// in the queue. 1 is a full link with no queue.
func Rank(rows []Row) (standings []Standing) {
	byAlgorithm, contests := map[string][]Row{}, map[scenario.Key]bool{}
	for _, r := range rows {
		byAlgorithm[r.Algorithm] = append(byAlgorithm[r.Algorithm], r)
		contests[scenario.Key{Experiment: r.Experiment, Profile: r.Profile, Flows: r.Flows}] = true
	}
	for name, own := range byAlgorithm {
		if len(own) < len(contests) {
			continue
		}
		s, n, fair := Standing{Algorithm: name}, float64(len(own)), 0.0
		for _, r := range own {
			rtt := max(r.Cells[0].RTTMillis, 1)
			s.Score += r.Mean["utilisation"] * rtt / (rtt + r.Mean["delay_mean_ms"]) / n
			s.Utilisation += r.Mean["utilisation"] / n
			s.P99 += r.Mean["delay_p99_ms"] / n
			s.Worst = max(s.Worst, r.Mean["delay_p99_ms"])
			if jain, ok := r.Mean["jain"]; ok {
				s.Jain, fair = s.Jain+jain, fair+1
			}
		}
		s.Jain /= max(fair, 1)
		standings = append(standings, s)
	}
	slices.SortFunc(standings, func(a, b Standing) int {
		return cmp.Or(cmp.Compare(b.Score, a.Score), cmp.Compare(a.Algorithm, b.Algorithm))
	})
	return standings
}
