package aqm

import (
	"math"
	"testing"
	"time"
)

func resolved(t *testing.T, p Params) Params {
	t.Helper()
	p, err := p.Resolve()
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func TestCoDelFollowsItsControlLaw(t *testing.T) {
	for _, markable := range []bool{false, true} {
		c := NewCoDel(resolved(t, Params{Algorithm: CoDelQueue, Rate: 100 * Mbit}))
		signals, due := 0, 1100*time.Millisecond // an interval after the delay rises
		for now := time.Second; now < 3*time.Second; now += 10 * time.Microsecond {
			if c.Signal(now, 6*time.Millisecond, true, markable) {
				if (now - due).Abs() > 30*time.Microsecond {
					t.Fatalf("signal %d came at %v, want %v", signals+1, now, due)
				}
				signals++
				due += time.Duration(float64(100*time.Millisecond) / math.Sqrt(float64(signals)))
			}
		}
		if signals < 100 {
			t.Errorf("only %d signals", signals)
		}
		for now := 3 * time.Second; now < 4*time.Second; now += time.Millisecond {
			if c.Signal(now, 4*time.Millisecond, true, markable) || c.Signal(now, time.Second, false, markable) {
				t.Fatal("a signal below the target, or with no backlog")
			}
		}
	}
}

func TestPIEAllowsABurstAndThenDrops(t *testing.T) {
	p := NewPIE(resolved(t, Params{Algorithm: PIEQueue, Rate: 100 * Mbit}))
	var first time.Duration
	for now := time.Duration(0); now < 5*time.Second; now += time.Millisecond {
		p.Departed(now, 100*time.Millisecond)
		if p.Decide(Batch{Now: now, Packets: 8, Queue: 800}).Early != 0 && first == 0 {
			first = now
		}
	}
	if first < 150*time.Millisecond || first > 400*time.Millisecond || p.probability < 0.9 {
		t.Errorf("the first drop came at %v, and the probability reached %g", first, p.probability)
	}
	p.Departed(5*time.Second, 0)
	if v := p.Decide(Batch{Now: time.Hour, Packets: 64, Queue: 10}); v != (Verdicts{}) || p.probability != 0 {
		t.Errorf("after an idle hour: %+v at probability %g", v, p.probability)
	}
}
