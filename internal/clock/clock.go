// Package clock tells a busy thread the time for less than the system's clock costs.
//
// Between two readings of the real clock it counts the processor's ticks, at the rate that they
// had just before. It never counts more than span of them, nor a tick as more than a
// nanosecond. So it needs no calibration, and a counter that jumps, changes speed or differs
// between CPUs makes it wrong by microseconds, and only until the next reading.
package clock

import "time"

const (
	span      = 1 << 16 // ticks: 22 µs at 3 GHz
	rateShift = 32
)

// Clock is one goroutine's view of the time since an origin. It never goes back.
type Clock struct {
	origin time.Time
	latest time.Duration

	last, earlier reading // earlier is where the next measurement of the rate starts
	perTick       uint64  // nanoseconds, with rateShift fraction bits; 0 if ticks are not to be counted
}

// reading is the real time and the counter at one moment.
type reading struct {
	time  time.Duration
	ticks uint64
}

// New returns a clock that reads 0 at origin.
func New(origin time.Time) Clock { return Clock{origin: origin} }

// Now returns the time. After a sleep, in which the counter may have stopped, call Exact.
func (c *Clock) Now() time.Duration {
	if now, ok := c.estimate(ticks()); ok {
		return now
	}
	return c.Exact()
}

// Exact reads the real clock.
func (c *Clock) Exact() time.Duration { return c.set(time.Since(c.origin), ticks()) }

func (c *Clock) estimate(ticks uint64) (_ time.Duration, ok bool) {
	passed := ticks - c.last.ticks // huge if the counter went back
	if passed >= span || c.perTick == 0 {
		return 0, false
	}
	c.latest = max(c.latest, c.last.time+time.Duration(passed*c.perTick>>rateShift))
	return c.latest, true
}

func (c *Clock) set(now time.Duration, ticks uint64) time.Duration {
	c.last, c.latest = reading{now, ticks}, max(c.latest, now)
	// Over fewer ticks, the time that a reading takes would spoil the rate.
	if passed, took := ticks-c.earlier.ticks, uint64(now-c.earlier.time); passed >= span {
		c.earlier, c.perTick = c.last, 0
		if took <= passed && took < 1<<(64-rateShift) {
			c.perTick = took << rateShift / passed
		}
	}
	return c.latest
}
