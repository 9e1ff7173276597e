package bottleneck

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/link"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet/drop"
)

// Counters are a bottleneck's totals, in packets unless they say otherwise.
// Each packet offered, and each duplicate, is sent, waiting, or in one count of Drops.
type Counters struct {
	Offered, Sent, SentBytes uint64
	Drops                    drop.Counts
	Marked                   uint64
	Sojourn                  Histogram
	Impaired                 link.Counts
}

// State is a bottleneck at one moment.
type State struct {
	Counters
	Queue   int     // what the algorithm sees
	Device  int     // in the device queue, or waiting as control traffic
	Delayed int     // in the delay line
	Average float64 // RED's average, or Queue where there is none
	Busiest qdisc.Ranking
}

// State copies the bottleneck's state to s.
func (b *Bottleneck) State(now time.Duration, s *State) {
	s.Counters = Counters{b.offered, b.sent, b.sentBytes, b.env.Drops, b.env.Marked, b.sojourn, b.linkEnv.Counts}
	s.Queue, s.Device, s.Delayed = b.queued, b.device.Len()+b.control.Len(), b.delayed.Len()
	s.Average, s.Busiest = b.Average(now), qdisc.Ranking{}
	if b.tree != nil {
		b.tree.Rank(now, &s.Busiest)
	}
}

// Average returns RED's average queue, or the queue where there is none.
func (b *Bottleneck) Average(now time.Duration) float64 { return b.queue.Average(now) }

// Queue returns the length of the queue that the algorithm sees.
func (b *Bottleneck) Queue() int { return b.queued }

// Curve samples the drop curve in force, from an empty queue to a little past the
// curve's end. It returns nil if the algorithm has none.
func (b *Bottleneck) Curve(points []aqm.Point) []aqm.Point {
	if b.curve == nil {
		return nil
	}
	_, upper := b.curve.Table().Span()
	for i := range points {
		avg := 1.1 * upper * float64(i) / float64(len(points)-1)
		points[i] = aqm.Point{At: avg, P: b.curve.Table().At(avg)}
	}
	return points
}
