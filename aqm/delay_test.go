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

func TestPIETakesTheDataCentreExampleOfItsRFC(t *testing.T) {
	const us = time.Microsecond
	p := NewPIE(resolved(t, Params{Algorithm: PIEQueue, Rate: 10 * Gbit, Target: 150 * us, TUpdate: 150 * us, MaxBurst: 1500 * us, Alpha: 12.5, Beta: 125}))
	drops := 0
	for now := time.Duration(0); now < 100*time.Millisecond; now += 10 * us {
		p.Departed(now, 600*us)
		drops += p.Decide(Batch{Now: now, Packets: 8, Queue: 500}).Early.Count()
	}
	if drops < 1000 {
		t.Errorf("%d drops in 100 ms at four times the target", drops)
	}
}

func TestPIEAllowsABurstAndThenDrops(t *testing.T) {
	p := NewPIE(resolved(t, Params{Algorithm: PIEQueue, Rate: 100 * Mbit}))
	var first time.Duration
	var last Verdicts
	for now := time.Duration(0); now < 5*time.Second; now += time.Millisecond {
		p.Departed(now, 100*time.Millisecond)
		last = p.Decide(Batch{Now: now, Packets: 8, Queue: 800})
		if last.Early != 0 && first == 0 {
			first = now
		}
	}
	if first < 150*time.Millisecond || first > 400*time.Millisecond || last.Early.Count() < 7 {
		t.Errorf("the first drop came at %v, and the last batch got %+v", first, last)
	}
	p.Departed(5*time.Second, 0)
	if v := p.Decide(Batch{Now: time.Hour, Packets: 64, Queue: 10}); v != (Verdicts{}) {
		t.Errorf("after an idle hour: %+v", v)
	}
}
