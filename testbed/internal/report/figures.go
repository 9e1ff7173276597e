package report

import (
	"fmt"
	"html/template"
	"regexp"
	"strings"

	"github.com/weir-router/weir/internal/text/chart"
	"github.com/weir-router/weir/testbed/internal/results"
)

// Figure is a chart, as a file and as part of the page.
type Figure struct {
	Caption, Path string
	SVG           template.HTML
	chart         chart.Chart
}

var unsafeInPath = regexp.MustCompile(`[^A-Za-z0-9-]+`)

func (s *Section) figures() (figures []Figure) {
	add := func(name, caption string, c chart.Chart) {
		path := fmt.Sprintf("%.60s-%s-%s", unsafeInPath.ReplaceAllString(s.Name, "_"), s.Profile, name)
		figures = append(figures, Figure{Caption: caption, Path: path, chart: c})
	}
	heaviest := s.Rows[len(s.Rows)-1].Flows
	if s.Rows[0].Flows != heaviest {
		add("queue", "Average queue against load.", s.againstFlows("mean_avg", "average queue, packets", func(average, _ float64) float64 { return average }))
		link := s.againstFlows("link_mbit", "throughput, Mbit/s", func(_, link float64) float64 { return link })
		link.Fit = true
		add("throughput", "Throughput against load.", link)
		add("delay", "Mean queueing delay against load.", s.againstFlows("delay_mean_ms", "queueing delay, ms", nil))
	}
	tradeOff := chart.Chart{X: "mean queueing delay, ms", Y: "goodput, Mbit/s", Fit: true}
	s.eachAlgorithm(func(series chart.Series, rows []results.Row) {
		series.Symbols, series.NoLine = true, true
		for _, r := range rows {
			series.Points = append(series.Points, chart.Point{X: r.Mean["delay_mean_ms"], Y: r.Mean["goodput_mbit"], Spread: r.Spread["goodput_mbit"]})
		}
		tradeOff.Series = append(tradeOff.Series, series)
	})
	add("tradeoff", "Delay against throughput, a point for each load. Up and to the left is better.", tradeOff)

	for _, over := range []struct {
		name, label string
		values      func(results.Series) []float64
	}{
		{"average", "average queue, packets", func(s results.Series) []float64 { return s.Average }},
		{"instant", "queue, packets", func(s results.Series) []float64 { return s.Queue }},
	} {
		c := chart.Chart{X: "time, s", Y: over.label}
		s.eachAlgorithm(func(series chart.Series, rows []results.Row) {
			if last := rows[len(rows)-1]; last.Flows == heaviest {
				series.Thin = true
				for i, v := range over.values(last.Cells[0].Series) {
					series.Points = append(series.Points, chart.Point{X: last.Cells[0].Series.Seconds[i], Y: v})
				}
				c.Series = append(c.Series, series)
			}
		})
		add(over.name+"-over-time", fmt.Sprintf("The %s over time, with %d flows, in the first repeat.", strings.TrimSuffix(over.label, ", packets"), heaviest), c)
	}
	return figures
}

// eachAlgorithm gives each algorithm's rows, and an empty series in its style.
func (s *Section) eachAlgorithm(use func(chart.Series, []results.Row)) {
	for i, rows := range s.byAlgorithm() {
		use(chart.Series{Name: fmt.Sprintf("%.30s", rows[0].Algorithm), Style: i}, rows)
	}
}

// againstFlows plots a measure, and beside it what pick takes from the paper.
func (s *Section) againstFlows(measure, label string, pick func(average, link float64) float64) chart.Chart {
	c := chart.Chart{X: "TCP flows", Y: label}
	s.eachAlgorithm(func(series chart.Series, rows []results.Row) {
		series.Symbols = true
		paper := series
		paper.Name, paper.Faint = series.Name+", published", true
		for _, r := range rows {
			series.Points = append(series.Points, chart.Point{X: float64(r.Flows), Y: r.Mean[measure], Spread: r.Spread[measure]})
			if average, link, ok := s.PublishedFor(r); ok && pick != nil {
				paper.Points = append(paper.Points, chart.Point{X: float64(r.Flows), Y: pick(average, link)})
			}
		}
		if c.Series = append(c.Series, series); paper.Points != nil {
			c.Series = append(c.Series, paper)
		}
	})
	return c
}
