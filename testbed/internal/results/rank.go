package results

import (
	"cmp"
	"slices"
)

// Standing is an algorithm's place across several contests. A contest is an
// experiment in one profile, at one load and at one point of its sweep.
type Standing struct {
	Algorithm string
	Rows      []Row // one for each contest
	Score     Estimate
	// The places that the intervals allow, from 1.
	Best, Worst int
}

// MeanOf returns a measure's mean over the experiments that have it. Each counts once,
// however many contests it has.
func MeanOf(rows []Row, name string) (mean Estimate, ok bool) {
	var experiments []Estimate
	for _, own := range GroupBy(rows, func(r Row) string { return r.Experiment }) {
		var contests []Estimate
		for _, r := range own {
			if e, ok := r.estimate(name); ok {
				contests = append(contests, e)
			}
		}
		if contests != nil {
			experiments = append(experiments, meanOf(contests))
		}
	}
	return meanOf(experiments), experiments != nil
}

func meanOf(terms []Estimate) (mean Estimate) {
	for _, e := range terms {
		mean = mean.plus(1/float64(len(terms)), e)
	}
	return mean
}

// Lead returns how far one standing's score is above another's.
func (s Standing) Lead(over Standing) Estimate { return s.Score.plus(-1, over.Score) }

// Rank orders the algorithms that ran in every contest by their mean score.
func Rank(rows []Row) (standings []Standing) {
	contests := len(GroupBy(rows, Row.Conditions))
	for _, own := range GroupBy(rows, func(r Row) string { return r.Algorithm }) {
		if len(own) == contests {
			score, _ := MeanOf(own, "score") // which every row has
			standings = append(standings, Standing{Algorithm: own[0].Algorithm, Rows: own, Score: score})
		}
	}
	slices.SortFunc(standings, func(a, b Standing) int {
		return cmp.Or(cmp.Compare(b.Score.Mean, a.Score.Mean), cmp.Compare(a.Algorithm, b.Algorithm))
	})
	for i := range standings {
		s := &standings[i]
		s.Best, s.Worst = 1, len(standings)
		for _, other := range standings {
			if other.Lead(*s).positive() == Held {
				s.Best++
			} else if s.Lead(other).positive() == Held {
				s.Worst--
			}
		}
	}
	return standings
}
