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

var page = template.Must(template.New("report").Funcs(template.FuncMap{
	// A figure in a narrow column breaks before its interval, and nowhere else.
	"figure": strings.NewReplacer("± ", "±\u00a0").Replace,
}).Parse(pageText))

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
	Overview   []Figure
	Ranking    [][]string
	Scores     [][]string // of the ranked algorithms in each experiment
	// Lead and Recipe are sentences: how far the winner is ahead, and what the score was made of.
	Lead, Recipe string

	standings []results.Standing
	styles    []string // the algorithms, in the order of their colours
}

// New arranges a run.
func New(run *results.Run) *Report {
	rows := run.Rows()
	standings := results.Rank(rows)
	r := &Report{
		Run: run, Agreements: run.Agreements(rows), Ranking: rankingTable(standings), Scores: scoresTable(standings),
		Lead: lead(standings), Recipe: recipe(run.Terms()), standings: standings, styles: slices.Clone(run.Algorithms),
	}
	for _, row := range rows { // earlier releases kept no list
		if !slices.Contains(r.styles, row.Algorithm) {
			r.styles = append(r.styles, row.Algorithm)
		}
	}
	for _, e := range run.Experiments {
		for _, profile := range scenario.Profiles {
			s := Section{Experiment: e, Profile: profile}
			s.Rows = slices.DeleteFunc(slices.Clone(rows), func(row results.Row) bool { return row.Experiment != e.Name || row.Profile != profile })
			if len(s.Rows) == 0 {
				continue
			}
			slices.SortStableFunc(s.Rows, func(a, b results.Row) int { return a.Flows - b.Flows })
			s.judge()
			s.Table = s.table()
			r.Sections = append(r.Sections, s)
		}
	}
	return r
}

// judge tests each claim at each point of the sweep.
func (s *Section) judge() {
	for _, rows := range results.GroupBy(s.Rows, func(r results.Row) scenario.Point { return r.Point }) {
		for _, claim := range s.Claims {
			if rows[0].Point != "" {
				claim.Text += fmt.Sprintf(" (%s)", rows[0].Point)
			}
			s.Verdicts = append(s.Verdicts, results.Judge(claim, rows))
		}
	}
}

func (s *Section) table() [][]string {
	swept := results.SweptKeys(s.Rows)
	lines := [][]string{append([]string{"flows", "algorithm"}, swept...)}
	for _, r := range s.Rows {
		line := []string{strconv.Itoa(r.Flows), r.Algorithm}
		for _, key := range swept {
			line = append(line, r.Point.Value(key))
		}
		lines = append(lines, line)
	}
	each := slices.Collect(slices.Chunk(s.Rows, 1))
	published := func(heading string, show func(r results.Row, average, link float64) string) {
		addColumn(lines, heading, func(i int) string {
			if average, link, ok := s.PublishedFor(s.Rows[i]); ok {
				return show(s.Rows[i], average, link)
			}
			return "–"
		})
	}
	addMeans(lines, each, "mean_queue", "mean_avg")
	published("published, packets", func(r results.Row, average, _ float64) string {
		return fmt.Sprintf("%.1f (%+.0f%%)", average, 100*(r.Mean["mean_avg"]/average-1))
	})
	addMeans(lines, each, "link_mbit")
	published("published, Mbit/s", func(_ results.Row, _, link float64) string { return fmt.Sprintf("%.2f", link) })
	addMeans(lines, each, "goodput_mbit")
	if slices.ContainsFunc(s.Rows, func(r results.Row) bool { return r.Show("tcp_goodput_mbit", 2) != r.Show("goodput_mbit", 2) }) {
		addMeans(lines, each, "tcp_goodput_mbit")
	}
	addMeans(lines, each, "reverse_goodput_mbit", "goodput_ratio", "delay_mean_ms", "delay_p99_ms", "tcp_delay_ms",
		"drop_fraction", "udp_loss", "marked", "jain", "probe_p99_ms", "probe_loss", "fct_p50_ms")
	return lines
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
		fmt.Fprintln(&text, table.Render(r.Ranking)+table.Plain(strings.TrimSpace(r.Lead+" "+r.Recipe)))
	}
	if r.Scores != nil {
		text.WriteString("\n" + table.Render(r.Scores))
	}
	for _, caveat := range r.Caveats() {
		fmt.Fprintln(&text, caveat)
	}
	return text.String()
}

// Caveats are what a reader must know before trusting the figures.
func (r *Report) Caveats() (caveats []string) {
	if r.Simulated {
		caveats = append(caveats, "These figures are simulated: a model of TCP crossed the router's bottleneck in virtual time.")
	}
	if starved := slices.DeleteFunc(slices.Clone(r.Cells), func(c results.Cell) bool { return !c.Starved() }); len(starved) > 0 {
		caveats = append(caveats, fmt.Sprintf("%d of %d cells were starved of CPU, so their figures cannot be trusted.", len(starved), len(r.Cells)))
	}
	if rows := r.Rows(); slices.ContainsFunc(rows, func(row results.Row) bool { return len(row.Cells) < 2 }) && len(rows) > 1 {
		caveats = append(caveats, "One run gives no interval, so it decides no claim and no place; add --repeat 3.")
	}
	return caveats
}

// Files draws the figures, and returns them and the page by their paths.
func (r *Report) Files() (map[string][]byte, error) {
	files := map[string][]byte{}
	r.Overview = r.overview()
	groups := [][]Figure{r.Overview}
	for i := range r.Sections {
		r.Sections[i].Figures = r.figures(&r.Sections[i])
		groups = append(groups, r.Sections[i].Figures)
	}
	for _, figures := range groups {
		for j := range figures {
			f := &figures[j]
			if r.Simulated { // a figure may travel without its page
				f.chart.Title = "simulated"
			}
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
