package wire

import (
	"math"
	"slices"
)

// Goal is the share of its packets that a trial may lose.
type Goal float64

// The goals are those of FD.io's CSIT, which calls their rates NDR and PDR.
const (
	ZeroLoss    Goal = 0
	PartialLoss Goal = 0.005
)

const (
	// width is how near a search's bounds come, as a share of the upper one. It is
	// also how far the generator may fall short of a load.
	width = 0.02
	// expansion widens each step down, until a load meets the goal.
	expansion = 4
)

// Search finds the highest load that meets each goal, after "Multiple Loss Ratio
// Search" by Konstantynowicz and Polak. A load is a lower bound if at least half
// of its repeats meet the goal, and an upper bound if not, so that one stall of
// the machine decides nothing. Every trial counts towards both goals.
type Search struct {
	Try func(pps float64) (Trial, error)
	// Full is a trial at full load. The search starts from the rate that was
	// forwarded, and stays below the rate that was offered.
	Full Trial
	// Repeats is the most trials at one load. They stop once the outcome is sure.
	Repeats int

	trials map[float64][]Trial // by load
}

// Interleave runs searches to their ends, a trial of each in turn.
func Interleave(searches ...*Search) error {
	for busy := true; busy; {
		busy = false
		for _, s := range searches {
			tried, err := s.step()
			if err != nil {
				return err
			}
			busy = busy || tried
		}
	}
	return nil
}

// Rate returns the median rate that was really offered at the goal's lower
// bound, or 0 if no load met it.
func (s *Search) Rate(goal Goal) float64 {
	lower, _ := s.bounds(goal)
	var offered []float64
	for _, t := range s.trials[lower] {
		offered = append(offered, t.OfferedPPS)
	}
	if len(offered) == 0 {
		return 0
	}
	slices.Sort(offered)
	return offered[len(offered)/2]
}

// step makes the next trial, if one is needed.
func (s *Search) step() (tried bool, err error) {
	for _, goal := range []Goal{ZeroLoss, PartialLoss} {
		load := s.next(goal)
		if load == 0 {
			continue
		}
		t, err := s.Try(load)
		if s.trials == nil {
			s.trials = map[float64][]Trial{}
		}
		s.trials[load] = append(s.trials[load], t)
		return true, err
	}
	return false, nil
}

// next returns the load to try for a goal, or 0 when its bounds are near enough.
// It returns the same load until that has become a bound.
func (s *Search) next(goal Goal) float64 {
	lower, upper := s.bounds(goal)
	start := s.Full.PPS
	switch {
	case lower > 0:
		upper = min(upper, s.Full.OfferedPPS)
		if upper-lower <= width*upper {
			return 0
		}
		return (lower + upper) / 2
	case upper > start:
		return start
	case upper < width*start:
		return 0
	}
	return max(start-expansion*max(start-upper, width*start/2), upper/2)
}

// bounds returns the least load that fails a goal, or infinity, and the greatest
// below it that meets the goal, or 0.
func (s *Search) bounds(goal Goal) (lower, upper float64) {
	upper = math.Inf(1)
	for load, trials := range s.trials {
		if 2*(len(trials)-s.passes(load, goal)) > s.Repeats {
			upper = min(upper, load)
		}
	}
	for load := range s.trials {
		if load < upper && 2*s.passes(load, goal) >= s.Repeats {
			lower = max(lower, load)
		}
	}
	return lower, upper
}

// passes counts the trials at a load that met a goal. One in which the generator
// fell short shows nothing about that load, and does not pass.
func (s *Search) passes(load float64, goal Goal) (n int) {
	for _, t := range s.trials[load] {
		if t.Loss() <= float64(goal) && t.OfferedPPS >= (1-width)*load {
			n++
		}
	}
	return n
}
