package report

import (
	"cmp"
	"fmt"
	"html/template"
	"regexp"
	"slices"
	"strconv"

	"github.com/weir-router/weir/internal/text/chart"
	"github.com/weir-router/weir/testbed/internal/results"
)

// Figure is a chart, as a file and as part of the page.
type Figure struct {
	Caption, Path string
	SVG           template.HTML
	chart         chart.Chart
}

// mostFlows is how many of a cell's flows are drawn over time.
const mostFlows = 4

var unsafeInPath = regexp.MustCompile(`[^A-Za-z0-9-]+`)

// seriesOf returns an empty series in an algorithm's style, which is the same throughout a run.
func (r *Report) seriesOf(algorithm string) chart.Series {
	return chart.Series{Name: algorithm, Style: slices.Index(r.styles, algorithm)}
}

// mean returns the column's mean over some rows, and half of its interval.
func (c column) mean(rows ...results.Row) (mean, spread float64) {
	e, _ := results.MeanOf(rows, c.measure)
	spread, _ = e.Spread()
	return c.scale * e.Mean, c.scale * spread
}

// scatter has a point for each group of rows.
func (r *Report) scatter(x, y column, groups [][]results.Row) chart.Chart {
	c := chart.Chart{X: x.heading, Y: y.heading, Fit: true}
	for _, rows := range groups {
		i := slices.IndexFunc(c.Series, func(s chart.Series) bool { return s.Name == rows[0].Algorithm })
		if i < 0 {
			i, c.Series = len(c.Series), append(c.Series, r.seriesOf(rows[0].Algorithm))
		}
		var p chart.Point
		p.X, p.SpreadX = x.mean(rows...)
		p.Y, p.Spread = y.mean(rows...)
		c.Series[i].Symbols, c.Series[i].NoLine, c.Series[i].Points = true, true, append(c.Series[i].Points, p)
	}
	return c
}

// overview plots the ranked algorithms' goodput against their delay, and against their loss.
func (r *Report) overview() []Figure {
	if len(r.standings) < 2 {
		return nil
	}
	var groups [][]results.Row
	for _, s := range r.standings {
		groups = append(groups, s.Rows)
	}
	slices.SortFunc(groups, func(a, b []results.Row) int {
		return slices.Index(r.styles, a[0].Algorithm) - slices.Index(r.styles, b[0].Algorithm)
	})
	goodput := columnOf("tcp_share")
	if _, ok := results.MeanOf(groups[0], goodput.measure); !ok {
		goodput = columnOf("goodput_mbit")
	}
	delay := r.scatter(columnOf("delay_mean_ms"), goodput, groups)
	delay.LogX = true
	return []Figure{
		{Caption: "Goodput against delay, as means over the scenarios. Up and to the left is better.", Path: "ranking-delay", chart: delay},
		{Caption: "Goodput against loss.", Path: "ranking-loss", chart: r.scatter(columnOf("drop_fraction"), goodput, groups)},
	}
}

func (r *Report) figures(s *Section) (figures []Figure) {
	add := func(name, caption string, c chart.Chart) {
		path := fmt.Sprintf("%.60s-%s-%.60s", unsafeInPath.ReplaceAllString(s.Name, "_"), s.Profile, unsafeInPath.ReplaceAllString(name, "_"))
		figures = append(figures, Figure{Caption: caption, Path: path, chart: c})
	}
	heaviest := s.Rows[len(s.Rows)-1]
	if s.Rows[0].Flows != heaviest.Flows {
		add("queue", "Average queue against load.", r.againstFlows(s, "mean_avg", func(average, _ float64) float64 { return average }))
		link := r.againstFlows(s, "link_mbit", func(_, link float64) float64 { return link })
		link.Fit = true
		add("throughput", "Throughput against load.", link)
		add("delay", "Mean queueing delay against load.", r.againstFlows(s, "delay_mean_ms", nil))
	}
	goodput, swept := columnOf("goodput_mbit"), results.SweptKeys(s.Rows)
	if _, ok := heaviest.Mean["tcp_share"]; ok && swept != nil { // which can be compared between rates
		goodput = columnOf("tcp_share")
	}
	for _, key := range swept {
		caption := " along " + key + "."
		if len(swept) > 1 || s.Rows[0].Flows != heaviest.Flows {
			caption = " along " + key + ", as a mean over all else that varies."
		}
		add("goodput-by-"+key, "Goodput"+caption, r.along(s, key, goodput))
		add("delay-by-"+key, "Delay"+caption, r.along(s, key, columnOf("delay_mean_ms")))
		add("loss-by-"+key, "Loss"+caption, r.along(s, key, columnOf("drop_fraction")))
	}
	add("tradeoff", "Goodput against delay, a point for each contest. Up and to the left is better.",
		r.scatter(columnOf("delay_mean_ms"), goodput, slices.Collect(slices.Chunk(s.Rows, 1))))

	last := slices.DeleteFunc(slices.Clone(s.Rows), func(row results.Row) bool { return row.Contest() != heaviest.Contest() })
	when := " over time, in the first repeat of " + heaviest.Contest()
	add("average-over-time", "The average queue"+when+".", r.overTime(last, "average queue, packets", func(s results.Series) [][]float64 { return [][]float64{s.Average} }))
	add("instant-over-time", "The queue"+when+".", r.overTime(last, "queue, packets", func(s results.Series) [][]float64 { return [][]float64{s.Queue} }))
	if heaviest.Cells[0].Series.Flows != nil {
		each := func(values func(results.FlowSeries) []float64) func(results.Series) [][]float64 {
			return func(s results.Series) (lines [][]float64) {
				for _, f := range s.Flows[:min(len(s.Flows), mostFlows)] {
					lines = append(lines, values(f))
				}
				return lines
			}
		}
		when += fmt.Sprintf(", for up to %d flows.", mostFlows)
		add("cwnd-over-time", "The congestion window"+when, r.overTime(last, "congestion window, segments", each(func(f results.FlowSeries) []float64 { return f.Window })))
		add("rtt-over-time", "The round trip"+when, r.overTime(last, "smoothed round trip, ms", each(func(f results.FlowSeries) []float64 { return f.RTTMillis })))
	}
	return figures
}

func (r *Report) overTime(rows []results.Row, label string, lines func(results.Series) [][]float64) chart.Chart {
	c := chart.Chart{X: "time, s", Y: label}
	for _, row := range rows {
		measured := row.Cells[0].Series
		for i, values := range lines(measured) {
			series := r.seriesOf(row.Algorithm)
			if series.Thin = true; i > 0 {
				series.Name = ""
			}
			for j := range min(len(values), len(measured.Seconds)) {
				series.Points = append(series.Points, chart.Point{X: measured.Seconds[j], Y: values[j]})
			}
			c.Series = append(c.Series, series)
		}
	}
	return c
}

// along plots a measure at each value of a swept key, in the order of its list.
func (r *Report) along(s *Section, key string, y column) chart.Chart {
	c := chart.Chart{X: key, Y: y.heading, Fit: true}
	value := func(row results.Row) string { return row.Point.Value(key) }
	for _, rows := range results.GroupBy(s.Rows, value) {
		c.Categories = append(c.Categories, value(rows[0]))
	}
	for _, own := range byAlgorithm(s.Rows) {
		series := r.seriesOf(own[0].Algorithm)
		for _, rows := range results.GroupBy(own, value) {
			p := chart.Point{X: float64(slices.Index(c.Categories, value(rows[0])))}
			p.Y, p.Spread = y.mean(rows...)
			series.Symbols, series.Points = true, append(series.Points, p)
		}
		slices.SortFunc(series.Points, func(a, b chart.Point) int { return cmp.Compare(a.X, b.X) })
		c.Series = append(c.Series, series)
	}
	return c
}

// againstFlows plots a measure, and beside it what pick takes from the paper.
func (r *Report) againstFlows(s *Section, measure string, pick func(average, link float64) float64) chart.Chart {
	y := columnOf(measure)
	c := chart.Chart{X: "TCP flows", Y: y.heading}
	for _, own := range byAlgorithm(s.Rows) {
		series := r.seriesOf(own[0].Algorithm)
		series.Symbols = true
		paper := series
		paper.Name, paper.Faint = series.Name+", published", true
		for _, rows := range results.GroupBy(own, func(row results.Row) string { return strconv.Itoa(row.Flows) }) {
			p := chart.Point{X: float64(rows[0].Flows)}
			p.Y, p.Spread = y.mean(rows...)
			series.Points = append(series.Points, p)
			if average, link, ok := s.PublishedFor(rows[0]); ok && pick != nil {
				paper.Points = append(paper.Points, chart.Point{X: p.X, Y: pick(average, link)})
			}
		}
		if c.Series = append(c.Series, series); paper.Points != nil {
			c.Series = append(c.Series, paper)
		}
	}
	return c
}
