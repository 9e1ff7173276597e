package clock

import (
	"math/rand/v2"
	"testing"
	"time"
)

// follow reads a clock every 300 ns by a counter, and returns its worst error and how often it read the real time.
func follow(t *testing.T, counter func(now time.Duration) uint64) (worst time.Duration, readings int) {
	var c Clock
	var last time.Duration
	for now := time.Duration(300); now < 100*time.Millisecond; now += 300 {
		ticks := counter(now)
		got, ok := c.estimate(ticks)
		if !ok {
			got, readings = c.set(now, ticks), readings+1
		}
		if got < last {
			t.Fatalf("at %v the clock went back from %v to %v", now, last, got)
		}
		last, worst = got, max(worst, (got-now).Abs())
	}
	return worst, readings
}

func TestASteadyCounterSparesMostReadings(t *testing.T) {
	worst, readings := follow(t, func(now time.Duration) uint64 { return uint64(now) * 3 })
	if worst > 2 || readings > 5000 {
		t.Errorf("it was off by %v, after %d readings", worst, readings)
	}
}

func TestABadCounterDoesLittleHarm(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var skew uint64
	for name, counter := range map[string]func(time.Duration) uint64{
		"absent":  func(time.Duration) uint64 { return 0 },
		"slow":    func(now time.Duration) uint64 { return uint64(now) / 40 },
		"erratic": func(time.Duration) uint64 { skew += 300 + random.Uint64N(3000); return skew },
		"changing its speed": func(now time.Duration) uint64 {
			skew += 300 * uint64(1+now/time.Millisecond%4)
			return skew
		},
		"differing between CPUs": func(now time.Duration) uint64 {
			if random.IntN(500) == 0 {
				skew = random.Uint64N(1 << random.IntN(50))
			}
			return uint64(now)*3 + skew
		},
	} {
		if worst, _ := follow(t, counter); worst > 2*span {
			t.Errorf("with a counter that is %s, it was off by %v", name, worst)
		}
	}
}

func TestItStaysNearTheRealClock(t *testing.T) {
	origin := time.Now()
	c := New(origin)
	for range 100_000 {
		before, now, after := time.Since(origin), c.Now(), time.Since(origin)
		if now < before-2*span || now > after+2*span {
			t.Fatalf("it read %v between %v and %v", now, before, after)
		}
	}
}

func BenchmarkNow(b *testing.B) {
	c := New(time.Now())
	for b.Loop() {
		c.Now()
	}
}

func BenchmarkRealClock(b *testing.B) {
	for origin := time.Now(); b.Loop(); {
		time.Since(origin)
	}
}
