// Package search looks for the values of some parameters that cost least, with CMA-ES.
// A seed fixes the trials that it makes, so it resumes by reading their costs back.
package search

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"strings"

	"gonum.org/v1/gonum/optimize"
)

// Refused is the cost of values that make no valid settings.
const Refused = 1e9

// Trial is some values and their cost.
type Trial struct {
	Search string   `json:"search"` // a digest of all that the cost depends on
	Values []string `json:"values"`
	Cost   float64  `json:"cost"`
}

// Search is one search, with its journal.
type Search struct {
	Ranges  []Range
	Trials  int
	Seed    uint64
	Digest  string
	Journal string // the path of a file with a trial on each line
	Cost    func(values []string) (float64, error)
	// Tell is called after each trial. It is not fresh if its cost was known.
	Tell func(done int, best Trial, fresh bool)
}

// ErrOther is the error for a journal of another search.
var ErrOther = errors.New("it holds the trials of another search")

// known reads the journal, and rids it of a last line that a kill has cut short.
func (s *Search) known() (map[string]float64, error) {
	costs := map[string]float64{}
	text, err := os.ReadFile(s.Journal)
	if errors.Is(err, fs.ErrNotExist) {
		return costs, nil
	} else if err != nil {
		return nil, err
	}
	text = text[:bytes.LastIndexByte(text, '\n')+1]
	for line := range bytes.Lines(text) {
		var t Trial
		if json.Unmarshal(line, &t) != nil || t.Search != s.Digest {
			return nil, ErrOther
		}
		costs[strings.Join(t.Values, " ")] = t.Cost
	}
	return costs, os.Truncate(s.Journal, int64(len(text)))
}

// Run returns the best of the trials.
func (s *Search) Run() (best Trial, err error) {
	costs, err := s.known()
	if err != nil {
		return best, err
	}
	journal, err := os.OpenFile(s.Journal, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	if err != nil {
		return best, err
	}
	best.Cost = math.Inf(1)
	var done int
	var failure error
	try := func(x []float64) float64 {
		t := Trial{Search: s.Digest, Values: valuesAt(s.Ranges, x)}
		key := strings.Join(t.Values, " ")
		cost, known := costs[key]
		if t.Cost = cost; !known && failure == nil {
			if t.Cost, failure = s.Cost(t.Values); failure == nil {
				costs[key], failure = t.Cost, json.NewEncoder(journal).Encode(t)
			}
		}
		if failure != nil {
			return Refused
		}
		if done++; t.Cost < best.Cost {
			best = t
		}
		s.Tell(done, best, !known)
		return t.Cost
	}
	middle := make([]float64, len(s.Ranges))
	if try(middle); s.Trials > 1 {
		problem := optimize.Problem{Func: try, Status: func() (optimize.Status, error) { return optimize.NotTerminated, failure }}
		method := &optimize.CmaEsChol{InitStepSize: 1, Src: rand.NewPCG(s.Seed, 0)}
		_, err = optimize.Minimize(problem, middle, &optimize.Settings{FuncEvaluations: s.Trials - 1, Converger: optimize.NeverTerminate{}}, method)
	}
	if failure == nil && err != nil {
		failure = fmt.Errorf("the optimiser failed: %w", err)
	}
	return best, errors.Join(failure, journal.Close())
}
