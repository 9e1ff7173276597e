package wire

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// model is a generator with a limit, and a forwarder that loses one packet above
// clean and all that exceeds capacity.
type model struct{ generator, clean, capacity float64 }

func (m model) try(pps float64) (Trial, error) {
	offered := min(pps, m.generator)
	t := Trial{Sent: uint64(offered), Received: uint64(min(offered, m.capacity)), OfferedPPS: offered, PPS: min(offered, m.capacity)}
	if offered > m.clean {
		t.Received--
	}
	return t, nil
}

func (m model) search() *Search {
	full, _ := m.try(m.generator)
	return &Search{Try: m.try, Full: full, Repeats: 3}
}

func TestSearchFindsBothRatesDespiteAStallAtEveryLoad(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		m := model{generator: 1e6 + 1e6*random.Float64(), capacity: 0.5e6 + 2e6*random.Float64()}
		m.clean = m.capacity * min(0.05+1.2*random.Float64(), 1)
		s, trials, stalled := m.search(), 0, random.IntN(3)
		s.Try = func(pps float64) (Trial, error) {
			trials++
			trial, err := m.try(pps)
			if len(s.trials[pps]) == stalled {
				trial.Received /= 2
			}
			return trial, err
		}
		if err := Interleave(s); err != nil || trials > 60 {
			t.Fatalf("%+v: %d trials, %v", m, trials, err)
		}
		for goal, limit := range map[Goal]float64{ZeroLoss: m.clean, PartialLoss: m.capacity / (1 - float64(PartialLoss))} {
			want := min(limit, m.generator)
			if got := s.Rate(goal); got > want+2 || got < (1-width)*want-2 {
				t.Fatalf("%+v: the rate for a loss of %g is %.0f, want just under %.0f", m, goal, got, want)
			}
		}
	}
}

func TestSearchGivesZeroIfEveryLoadLoses(t *testing.T) {
	s := model{generator: 1e6, capacity: 2e6}.search()
	if err := Interleave(s); err != nil || s.Rate(ZeroLoss) != 0 || s.Rate(PartialLoss) < 0.98e6 {
		t.Errorf("the rates are %.0f and %.0f (%v)", s.Rate(ZeroLoss), s.Rate(PartialLoss), err)
	}
}

func TestSearchesTakeTurns(t *testing.T) {
	m := model{generator: 2e6, clean: 0.5e6, capacity: 1e6}
	searches := []*Search{m.search(), m.search()}
	var order []int
	for i, s := range searches {
		s.Try = func(pps float64) (Trial, error) {
			order = append(order, i)
			return m.try(pps)
		}
	}
	if err := Interleave(searches...); err != nil || len(order) < 4 || !slices.Equal(order, slices.Repeat([]int{0, 1}, len(order)/2)) {
		t.Errorf("the order was %v (%v)", order, err)
	}
}
