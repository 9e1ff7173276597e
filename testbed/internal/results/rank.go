package results

import (
	"cmp"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"

	"github.com/weir-router/weir/testbed/internal/scenario"
)

// Promptness is the least time that something can take, over the time that it took.
// Both arguments are in milliseconds, and the least counts as 1 or more.
func Promptness(least, extra float64) float64 { return max(least, 1) / (max(least, 1) + max(extra, 0)) }

// score is what users got, from 0 to 1: the share of the link that carried TCP's payload,
// times the promptness of probes and transfers. A flood's own packets earn nothing.
func (c *Cell) score() float64 {
	m := c.Measures
	var shares, promptness []float64
	if tcp, ok := m["tcp_goodput_mbit"]; ok || len(c.FlowMbit) > 0 {
		shares = append(shares, cmp.Or(tcp, floats.Sum(c.FlowMbit))/c.CapacityMbit) // the first release kept only the flows
	}
	if back, ok := m["reverse_goodput_mbit"]; ok {
		shares = append(shares, back/c.ReverseMbit)
	}
	if probes, ok := m["probe_promptness"]; ok {
		promptness = append(promptness, probes)
	} else if loss, ok := m["probe_loss"]; ok { // all that the first release kept
		promptness = append(promptness, (1-loss)*Promptness(c.RTTMillis, m["probe_p50_ms"]))
	}
	if transfers, ok := m["fct_promptness"]; ok {
		promptness = append(promptness, transfers)
	}
	if promptness == nil {
		promptness = []float64{Promptness(c.RTTMillis, m["delay_mean_ms"])}
	}
	if shares == nil {
		return stat.Mean(promptness, nil)
	}
	return stat.Mean(shares, nil) * stat.Mean(promptness, nil)
}

// Standing is an algorithm's place across several contests. A contest is an
// experiment in one profile and at one load.
type Standing struct {
	Algorithm string
	Rows      []Row // one for each contest
	Score     Estimate
	// The places that the intervals allow, from 1.
	Best, Worst int
}

// MeanOf returns a measure's mean over the rows that have it.
func MeanOf(rows []Row, name string) (mean Estimate, ok bool) {
	var sum Estimate
	var n float64
	for _, r := range rows {
		if e, ok := r.estimate(name); ok {
			sum, n = sum.plus(1, e), n+1
		}
	}
	return mean.plus(1/max(n, 1), sum), n > 0
}

// Rank orders the algorithms that ran in every contest by their mean score.
func Rank(rows []Row) (standings []Standing) {
	byAlgorithm, contests := map[string][]Row{}, map[scenario.Key]bool{}
	for _, r := range rows {
		byAlgorithm[r.Algorithm] = append(byAlgorithm[r.Algorithm], r)
		contests[scenario.Key{Experiment: r.Experiment, Profile: r.Profile, Flows: r.Flows}] = true
	}
	for name, own := range byAlgorithm {
		if len(own) == len(contests) {
			score, _ := MeanOf(own, "score") // which every row has
			standings = append(standings, Standing{Algorithm: name, Rows: own, Score: score})
		}
	}
	slices.SortFunc(standings, func(a, b Standing) int {
		return cmp.Or(cmp.Compare(b.Score.Mean, a.Score.Mean), cmp.Compare(a.Algorithm, b.Algorithm))
	})
	for i := range standings {
		s := &standings[i]
		s.Best, s.Worst = 1, len(standings)
		for _, other := range standings {
			if other.Score.plus(-1, s.Score).positive() == Held {
				s.Best++
			} else if s.Score.plus(-1, other.Score).positive() == Held {
				s.Worst--
			}
		}
	}
	return standings
}
