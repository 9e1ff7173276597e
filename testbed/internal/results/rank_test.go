package results

import (
	"math"
	"testing"

	"github.com/weir-router/weir/testbed/internal/scenario"
)

// rowsOf makes a row for each algorithm from its repeats' figures.
func rowsOf(measure string, figures map[string][]float64) []Row {
	var run Run
	for name, repeats := range figures {
		for _, v := range repeats {
			run.Cells = append(run.Cells, Cell{Key: scenario.Key{Algorithm: name}, CapacityMbit: 10, RTTMillis: 100, Measures: Measures{measure: v}})
		}
	}
	return run.Rows()
}

func TestIntervalsAreStudentsAndWelchs(t *testing.T) {
	a := estimateOf([]float64{9, 10, 11})
	// The tables give t = 4.303 for 2 degrees of freedom, and 2.776 for 4.
	for want, e := range map[float64]Estimate{4.303 * math.Sqrt(1.0/3): a, 2.776 * math.Sqrt(2.0/3): a.plus(-1, a), 0: estimateOf([]float64{1, 1})} {
		if got, ok := e.Spread(); !ok || !(math.Abs(got-want) < 0.001) {
			t.Errorf("± %v, want %.3f", got, want)
		}
	}
}

func TestClaimsAreDecidedOnlyWhereTheIntervalsAllow(t *testing.T) {
	rival := []float64{99, 100, 101}
	for _, c := range []struct {
		measure string
		own     []float64
		margin  float64
		want    Outcome
	}{
		{"delay_mean_ms", []float64{89, 90, 91}, 0.04, Held},
		{"delay_mean_ms", []float64{89, 90, 91}, 0.10, Undecided},
		{"delay_mean_ms", []float64{89, 90, 91}, 0.15, Failed},
		{"delay_mean_ms", []float64{70, 90, 110}, 0, Undecided},
		{"delay_mean_ms", []float64{10}, 0, Undecided},
		{"link_mbit", []float64{89, 90, 91}, 0, Failed},
		{"link_mbit", []float64{109, 110, 111}, 0.03, Held},
		{"link_mbit", []float64{99, 100, 101}, 0.03, Failed},
	} {
		claim := scenario.Claim{Algorithm: "own", Rivals: []string{"rival"}, Measure: c.measure, Flows: []int{0}, Margin: c.margin}
		if v := Judge(claim, rowsOf(c.measure, map[string][]float64{"own": c.own, "rival": rival})); v.Outcome != c.want {
			t.Errorf("%+v: %s", c, v.Outcome)
		}
	}
}

func TestPlacesAreSharedWhereScoresCannotBeToldApart(t *testing.T) {
	standings := Rank(rowsOf("tcp_goodput_mbit", map[string][]float64{"a": {8.9, 9, 9.1}, "b": {8.8, 8.9, 9}, "c": {5, 5.1, 5.2}}))
	for i, want := range []Standing{{Algorithm: "a", Best: 1, Worst: 2}, {Algorithm: "b", Best: 1, Worst: 2}, {Algorithm: "c", Best: 3, Worst: 3}} {
		if s := standings[i]; s.Algorithm != want.Algorithm || s.Best != want.Best || s.Worst != want.Worst {
			t.Errorf("%s has places %d to %d, want %+v", s.Algorithm, s.Best, s.Worst, want)
		}
	}
}

func TestTheScoreCountsEachClassesDelayAndLoss(t *testing.T) {
	for want, m := range map[float64]Measures{
		// A flood's own throughput and delay earn nothing.
		0.09 * 0.8:                   {"utilisation": 1, "delay_mean_ms": 900, "tcp_goodput_mbit": 0.9, "probe_promptness": 0.8, "tcp_delay_ms": 0},
		0.64 * 0.75 * 0.5:            {"tcp_goodput_mbit": 6.4, "probe_promptness": 1, "fct_promptness": 0.5, "tcp_delay_ms": 100},
		0.7 * 0.5 * 0.9:              {"delay_mean_ms": 100, "tcp_goodput_mbit": 9, "reverse_goodput_mbit": 0.5, "drop_fraction": 0.1},
		0.8 * (1 - 0.02) * (1 - 0.3): {"tcp_goodput_mbit": 8, "tcp_delay_ms": 0, "tcp_loss": 0.02, "udp_loss": 0.3, "drop_fraction": 0.5},
	} {
		c := Cell{CapacityMbit: 10, ReverseMbit: 1, RTTMillis: 100, Measures: m}
		if got := c.score(); !(math.Abs(got-want) < 1e-9) {
			t.Errorf("%v scores %v, want %v", m, got, want)
		}
	}
}

func TestEachScenarioCountsOnce(t *testing.T) {
	var run Run
	for flows, name := range []string{"three", "three", "three", "one"} {
		goodput := map[string]float64{"three": 9, "one": 1}[name]
		run.Cells = append(run.Cells, Cell{Key: scenario.Key{Experiment: name, Flows: flows}, CapacityMbit: 10, Measures: Measures{"tcp_goodput_mbit": goodput}})
	}
	if score := Rank(run.Rows())[0].Score.Mean; math.Abs(score-0.5) > 1e-9 {
		t.Errorf("the score is %v, want 0.5", score)
	}
}
