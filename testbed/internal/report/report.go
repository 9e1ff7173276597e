// Package report presents results: as text, as figures, and as one page that
// needs no network and runs no script.
package report

import (
	"bytes"
	_ "embed" // for the page
	"fmt"
	"html/template"
	"slices"
	"strconv"
	"strings"

	"github.com/weir-router/weir/internal/text/table"
	"github.com/weir-router/weir/testbed/internal/results"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

//go:embed report.html
var pageText string

var page = template.Must(template.New("report").Parse(pageText))

// Section is one experiment in one profile.
type Section struct {
	results.Experiment
	Profile  scenario.Profile
	Rows     []results.Row
	Table    [][]string
	Verdicts []results.Verdict
	Figures  []Figure
}

// Report is a run, arranged for reading.
type Report struct {
	*results.Run
	Sections   []Section
	Agreements []results.Agreement
	Ranking    [][]string
	Scores     [][]string // of the ranked algorithms in each experiment
}

// New arranges a run.
func New(run *results.Run) *Report {
	rows := run.Rows()
	standings := results.Rank(rows)
	r := &Report{Run: run, Agreements: run.Agreements(rows), Ranking: rankingTable(standings), Scores: scoresTable(standings)}
	for _, e := range run.Experiments {
		for _, profile := range scenario.Profiles {
			s := Section{Experiment: e, Profile: profile}
			s.Rows = slices.DeleteFunc(slices.Clone(rows), func(row results.Row) bool { return row.Experiment != e.Name || row.Profile != profile })
			if len(s.Rows) == 0 {
				continue
			}
			slices.SortStableFunc(s.Rows, func(a, b results.Row) int { return a.Flows - b.Flows })
			for _, claim := range e.Claims {
				s.Verdicts = append(s.Verdicts, results.Judge(claim, s.Rows))
			}
			s.Table = s.table()
			r.Sections = append(r.Sections, s)
		}
	}
	return r
}

// table has the columns for which some row has a figure other than 0.
func (s *Section) table() [][]string {
	rows := [][]string{{"flows", "algorithm"}}
	for _, r := range s.Rows {
		rows = append(rows, []string{strconv.Itoa(r.Flows), r.Algorithm})
	}
	add := func(heading string, cell func(results.Row) string) {
		if !slices.ContainsFunc(s.Rows, func(r results.Row) bool { return strings.ContainsAny(cell(r), "123456789") }) {
			return
		}
		rows[0] = append(rows[0], heading)
		for i, r := range s.Rows {
			rows[i+1] = append(rows[i+1], cell(r))
		}
	}
	measure := func(heading, name string, decimals int) {
		add(heading, func(r results.Row) string { return r.Show(name, decimals) })
	}
	published := func(heading string, show func(r results.Row, average, link float64) string) {
		add(heading, func(r results.Row) string {
			if average, link, ok := s.PublishedFor(r); ok {
				return show(r, average, link)
			}
			return "–"
		})
	}
	measure("queue", "mean_queue", 1)
	measure("average", "mean_avg", 1)
	published("published", func(r results.Row, average, _ float64) string {
		return fmt.Sprintf("%.1f (%+.0f%%)", average, 100*(r.Mean["mean_avg"]/average-1))
	})
	measure("link Mbit/s", "link_mbit", 2)
	published("published", func(_ results.Row, _, link float64) string { return fmt.Sprintf("%.2f", link) })
	measure("goodput", "goodput_mbit", 2)
	if slices.ContainsFunc(s.Rows, func(r results.Row) bool { return r.Show("tcp_goodput_mbit", 2) != r.Show("goodput_mbit", 2) }) {
		measure("by TCP", "tcp_goodput_mbit", 2)
	}
	measure("back", "reverse_goodput_mbit", 2)
	measure("ratio", "goodput_ratio", 2)
	measure("delay ms", "delay_mean_ms", 1)
	measure("p99 ms", "delay_p99_ms", 1)
	measure("dropped", "drop_fraction", 4)
	measure("marked", "marked", 0)
	measure("Jain", "jain", 3)
	measure("probe p99 ms", "probe_p99_ms", 1)
	measure("probes lost", "probe_loss", 3)
	measure("transfer ms", "fct_p50_ms", 0)
	return rows
}

// Text returns the tables and verdicts for a terminal.
func (r *Report) Text() string {
	var text strings.Builder
	for _, s := range r.Sections {
		fmt.Fprintf(&text, "%s, %s profile\n%s", s.Name, s.Profile, table.Render(s.Table))
		for _, v := range s.Verdicts {
			fmt.Fprintf(&text, "%s: %s.\n", v.Claim, v.Outcome)
		}
		text.WriteString("\n")
	}
	for _, a := range r.Agreements {
		fmt.Fprintln(&text, a)
	}
	if r.Ranking != nil {
		text.WriteString(table.Render(r.Ranking))
	}
	if r.Scores != nil {
		text.WriteString("\n" + table.Render(r.Scores))
	}
	if warning := r.Starvation(); warning != "" {
		fmt.Fprintln(&text, warning)
	}
	if rows := r.Rows(); slices.ContainsFunc(rows, func(row results.Row) bool { return len(row.Cells) < 2 }) && len(rows) > 1 {
		text.WriteString("One run gives no interval, so it decides no claim and no place; add --repeat 3.\n")
	}
	return text.String()
}

// Starvation warns of the cells that were kept although they were starved, if there are any.
func (r *Report) Starvation() string {
	starved := 0
	for i := range r.Cells {
		if r.Cells[i].Starved() {
			starved++
		}
	}
	if starved == 0 {
		return ""
	}
	return fmt.Sprintf("%d of %d cells were starved of CPU, so their figures cannot be trusted.", starved, len(r.Cells))
}

// Files draws the figures, and returns them and the page by their paths.
func (r *Report) Files() (map[string][]byte, error) {
	files := map[string][]byte{}
	for i := range r.Sections {
		s := &r.Sections[i]
		s.Figures = s.figures()
		for j := range s.Figures {
			f := &s.Figures[j]
			svg, err := f.chart.Render("svg")
			if err != nil {
				return nil, err
			}
			for f.Path = "figures/" + f.Path; files[f.Path+".svg"] != nil; {
				f.Path += "_"
			}
			f.Path += ".svg"
			// The plotting library has escaped the text in it.
			files[f.Path], f.SVG = svg, template.HTML(svg[max(bytes.Index(svg, []byte("<svg")), 0):])
		}
	}
	var html bytes.Buffer
	err := page.Execute(&html, r)
	files["report.html"] = html.Bytes()
	return files, err
}
