package decision

import (
	"math"
	"testing"
	"time"
)

// signalsOf returns when a queue is signalled, if a packet arrives each millisecond for a second.
func signalsOf(t *testing.T, s REDSettings, queue func(now time.Duration) int) (at []time.Duration) {
	t.Helper()
	s.Weight = 1
	r := newCurve(t, 10, 30, s, func(float64) float64 { return 1 })
	var state State
	q := Queue{InverseShare: 1 << ShareShift}
	for ; q.Now < time.Second; q.Now += ms {
		q.Packets, q.Idle = queue(q.Now), q.Now == 0
		if v := r.Arrive(&state, &q); v != Pass {
			if at = append(at, q.Now); (v == SignalOldest) != (s.DropGap > 0) {
				t.Fatalf("with a gap of %v the verdict is %d", s.DropGap, v)
			}
		}
	}
	return at
}

func TestGraceSparesABurstAndNotAStandingQueue(t *testing.T) {
	bursts := func(now time.Duration) int { return 100 * int(min(now%(50*ms), 1)) }
	if at := signalsOf(t, REDSettings{Grace: 50 * ms}, bursts); len(at) > 0 {
		t.Errorf("bursts shorter than the grace were signalled at %v", at)
	}
	if at := signalsOf(t, REDSettings{Grace: 40 * ms}, bursts); len(at) != 200 || at[0] != 40*ms {
		t.Errorf("bursts that outlast the grace by 10 ms were signalled at %v", at)
	}
}

func TestSignalsKeepTheirGapWhichShrinksPastTheCurvesEnd(t *testing.T) {
	for queue, gap := range map[int]time.Duration{20: 80 * ms, 30: 80 * ms, 33: 20 * ms, 60: ms} {
		at := signalsOf(t, REDSettings{DropGap: 80 * ms}, func(time.Duration) int { return queue })
		if len(at) < 10 || (at[9]-at[1])/8 != gap {
			t.Errorf("a queue of %d was signalled at %v, want every %v", queue, at, gap)
		}
	}
}

func TestTheGapFallsFromTheCurvesEndOrFromTwoPacketsForEachFlow(t *testing.T) {
	r := RED{dropGap: 1 << 40}
	for _, flows := range []float64{1, 3, 1000} {
		for upper := 0.01; upper < 1e6; upper *= 1.37 {
			end := max(upper, 2*flows)
			for read := end / 2; read < 4*end; read *= 1.03 {
				gap := r.gapAt(toFixed(read), toFixed(upper), int64(flows)<<ShareShift)
				halvings, want := 40-math.Log2(float64(gap)), 16*math.Log2(max(read/end, 1))
				if math.Abs(halvings-want) > 2.4 || read <= end && halvings != 0 {
					t.Fatalf("%g flows at %g, with the end at %g: the gap has halved %g times, want %g", flows, read, upper, halvings, want)
				}
			}
		}
	}
}
