package results

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/weir-router/weir/testbed/internal/scenario"
)

// PublishedFor returns a paper's average queue and throughput for a row.
func (e Experiment) PublishedFor(r Row) (average, link float64, ok bool) {
	for _, p := range e.Published {
		if i := slices.Index(p.Flows, r.Flows); i >= 0 && p.Algorithm == r.Algorithm && e.Name == r.Experiment && i < min(len(p.Average), len(p.Link)) {
			return p.Average[i], p.Link[i], true
		}
	}
	return 0, 0, false
}

// Agreement is how near one profile's average queues are to the published ones.
type Agreement struct {
	Profile         scenario.Profile
	Cells, Within30 int
	MedianError     float64
}

func (a Agreement) String() string {
	return fmt.Sprintf("In the %s profile the median error of the average queue over %d published cells is %.1f%%, and %d are within 30%%.",
		a.Profile, a.Cells, 100*a.MedianError, a.Within30)
}

// Agreements compares each profile with the papers.
func (r *Run) Agreements(rows []Row) (all []Agreement) {
	for _, profile := range scenario.Profiles {
		var errors []float64
		a := Agreement{Profile: profile}
		for _, e := range r.Experiments {
			for _, row := range rows {
				if published, _, ok := e.PublishedFor(row); ok && row.Profile == profile {
					if errors = append(errors, math.Abs(row.Mean["mean_avg"]/published-1)); errors[len(errors)-1] <= 0.3 {
						a.Within30++
					}
				}
			}
		}
		if a.Cells = len(errors); a.Cells > 0 {
			slices.Sort(errors)
			a.MedianError = (errors[(a.Cells-1)/2] + errors[a.Cells/2]) / 2
			all = append(all, a)
		}
	}
	return all
}

// Outcome is what became of a claim.
type Outcome string

// The outcomes.
const (
	Held      Outcome = "held"
	Failed    Outcome = "did not hold"
	Undecided Outcome = "undecided" // the intervals allow both, or there are none
	Untested  Outcome = "not tested"
)

// Verdict is a claim's outcome in one profile, with the figures behind it.
type Verdict struct {
	Claim, Evidence string
	Profile         scenario.Profile
	Outcome         Outcome
}

// Judge tests a claim on the rows of one experiment and profile. It holds if the 95%
// interval of the algorithm's lead is above the margin, over every rival and at every
// number of flows that it names. It fails if any such interval is below the margin.
func Judge(c scenario.Claim, rows []Row) Verdict {
	v := Verdict{Claim: c.Text, Profile: rows[0].Profile, Outcome: Held}
	sign := -1.0
	if scenario.ClaimMeasures[c.Measure] {
		sign = 1
	}
	var evidence []string
	for _, flows := range c.Flows {
		var own Estimate
		var figures []string
		for i, name := range append([]string{c.Algorithm}, c.Rivals...) {
			at := slices.IndexFunc(rows, func(r Row) bool { return r.Flows == flows && r.Algorithm == name })
			if at < 0 {
				v.Outcome, v.Evidence = Untested, fmt.Sprintf("%s did not run with %d flows", name, flows)
				return v
			}
			figure, _ := rows[at].estimate(c.Measure) // an absent one has no interval, and so decides nothing
			figures = append(figures, name+" "+rows[at].Show(c.Measure, 2))
			if i == 0 {
				own = figure
				continue
			}
			beyondMargin := Estimate{}.plus(sign, own).plus(-sign-c.Margin, figure)
			if outcome := beyondMargin.positive(); outcome != Held && v.Outcome != Failed {
				v.Outcome = outcome
			}
		}
		evidence = append(evidence, fmt.Sprintf("%d flows: %s", flows, strings.Join(figures, ", ")))
	}
	v.Evidence = c.Measure + " at " + strings.Join(evidence, "; ")
	return v
}
