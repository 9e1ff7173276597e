package search

import (
	"math"

	"github.com/weir-router/weir/testbed/internal/results"
)

// meanAims are what an algorithm should gain on each rival in the mean. A search that aimed
// for a tie would lose on other seeds half of the time.
var meanAims = []results.Tolerance{
	{Measure: "tcp_share", MoreIsBetter: true, Share: 0.005},
	{Measure: "delay_mean_ms", Share: 0.04}, {Measure: "tcp_delay_ms", Share: 0.04}, {Measure: "drop_fraction", Share: 0.04},
}

// CostOf returns 1 less an algorithm's mean score. With rivals it adds how far the algorithm
// is from beating each in mean goodput, delay and loss, and from staying near the first in every contest.
func CostOf(rows []results.Row, algorithm string, rivals []string) float64 {
	own, _ := results.Against(rows, algorithm, algorithm).Sides()
	score, _ := results.MeanOf(own, "score")
	cost := 1 - score.Mean
	for i, rival := range rivals {
		pairs := results.Against(rows, algorithm, rival)
		_, theirs := pairs.Sides()
		for _, aim := range meanAims {
			ours, _ := results.MeanOf(own, aim.Measure)
			if other, ok := results.MeanOf(theirs, aim.Measure); ok {
				cost += excess(aim.Gap(ours.Mean, other.Mean) + 1)
			}
		}
		for _, p := range pairs {
			for _, t := range results.RivalTolerances {
				if gap, ok := p.Gap(t); ok && i == 0 {
					cost += excess(gap - 0.7)
				}
			}
		}
	}
	return cost
}

// excess grows slowly, so that one hopeless contest does not outweigh all others.
func excess(gap float64) float64 { return math.Log1p(max(gap, 0)) }
