package aqm

import (
	"math"
	"math/rand/v2"
	"time"
)

// twin is RED as the textbook has it: floats, the formula itself, and a random
// number for each packet.
type twin struct {
	*formula
	avg       float64
	count     int
	idleSince time.Duration
	random    *rand.Rand
}

func (t *twin) Emptied(now time.Duration) { t.idleSince = now }

func (t *twin) Average(now time.Duration, queue int) float64 {
	if queue > 0 {
		return t.avg
	}
	return t.avg * math.Pow(1-t.params.Weight, (now-t.idleSince).Seconds()*t.params.packetRate())
}

func (t *twin) Decide(b Batch) (v Verdicts) {
	for i := range b.Packets {
		if b.Queue > 0 {
			t.avg += t.params.Weight * (float64(b.Queue) - t.avg)
		} else {
			t.avg, t.idleSince = t.Average(b.Now, 0), b.Now
		}
		hit := false
		switch {
		case t.avg < t.params.MinTh:
			t.count = -1
		case t.avg >= t.upper:
			t.count = 0
			v.Forced |= 1 << i
			continue
		default:
			t.count++
			if hit = t.random.Float64() < t.chance(); hit {
				t.count = 0
			}
		}
		switch {
		case hit && (!t.params.ECN || !b.ECT.Has(i)):
			v.Early |= 1 << i
		case b.Queue >= t.params.Limit:
			v.Overflow |= 1 << i
		case hit:
			v.Marked |= 1 << i
			b.Queue++
		default:
			b.Queue++
		}
	}
	return v
}

func (t *twin) chance() float64 {
	p := t.at(t.avg, 1)
	c := float64(t.count) * p
	if t.params.Spacing == Wait {
		if c < 1 {
			return 0
		}
		c--
	}
	if c >= 1 {
		return 1
	}
	return p / (1 - c)
}
