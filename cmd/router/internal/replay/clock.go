package replay

import (
	"fmt"
	"time"
)

const (
	// A timestamp that is further back than this is taken for a clock being set,
	// or for captures joined end to end, and not for packets out of order.
	clockStep = 100 * time.Millisecond
	longest   = 100 * year
	// A tree of circuits counts time more finely.
	longestWithCircuits = 15 * year
	year                = 365 * 24 * time.Hour
)

// clock turns a capture's timestamps into times that never step back.
type clock struct {
	origin        time.Time
	longest       time.Duration
	started       bool
	shift, latest time.Duration
	late, steps   int
}

func (c *clock) place(stamp time.Time) (time.Duration, error) {
	if stamp.IsZero() {
		return c.latest, nil
	}
	if !c.started {
		c.origin, c.started = stamp, true
	}
	since := stamp.Sub(c.origin)
	if since.Abs() > c.longest || since+c.shift > c.longest {
		return 0, fmt.Errorf("the capture is damaged: a packet's time is over %d years from the first packet's; `editcap -A` and `-B` can cut it out", c.longest/year)
	}
	switch at := since + c.shift; {
	case at >= c.latest:
		c.latest = at
	case at >= c.latest-clockStep:
		c.late++
	default:
		c.steps++
		c.shift += c.latest - at
	}
	return c.latest, nil
}

func (c *clock) warnings() (all []string) {
	if c.late > 0 {
		all = append(all, fmt.Sprintf("%d timestamps step back; those packets arrive with the one before them", c.late))
	}
	if c.steps > 0 {
		all = append(all, fmt.Sprintf("time steps back by over %v in %d places; what follows each is moved up, keeping its spacing; `reordercap` sorts a capture by time", clockStep, c.steps))
	}
	return all
}
