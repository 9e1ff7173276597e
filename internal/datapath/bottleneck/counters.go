package bottleneck

import (
	"math/bits"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/drop"
)

// Counters are a bottleneck's totals, in packets unless they say otherwise.
// Each packet offered is sent, waiting, or in one count of Drops.
type Counters struct {
	Offered, Sent, SentBytes uint64
	Drops                    drop.Counts
	Marked                   uint64
	Waits                    Histogram
}

// State is a bottleneck at one moment.
type State struct {
	Counters
	Queue   int     // what the algorithm sees
	Device  int     // in the device queue, or waiting as control traffic
	Delayed int     // in the delay line
	Average float64 // RED's average, or Queue where there is none
}

// State copies the bottleneck's state to s.
func (b *Bottleneck) State(now time.Duration, s *State) {
	s.Counters, s.Queue, s.Device, s.Delayed = b.counters, b.queue.length(), b.device.len+b.control.len, b.delayed.len
	s.Average = b.Average(now)
}

// Average returns RED's average queue, or the queue where there is none.
func (b *Bottleneck) Average(now time.Duration) float64 {
	if b.red == nil {
		return float64(b.queue.length())
	}
	return b.red.Average(now, b.queue.length())
}

// Curve samples the drop curve in force, from an empty queue to a little past the
// curve's end. It returns nil if the algorithm has none.
func (b *Bottleneck) Curve(points []aqm.Point) []aqm.Point {
	if b.red == nil {
		return nil
	}
	_, upper := b.red.Table().Span()
	for i := range points {
		avg := 1.1 * upper * float64(i) / float64(len(points)-1)
		points[i] = aqm.Point{At: avg, P: b.red.Table().At(avg)}
	}
	return points
}

// Queue returns the length of the queue that the algorithm sees.
func (b *Bottleneck) Queue() int { return b.queue.length() }

// Histogram counts packets by the time from their arrival to their leaving the
// token bucket. It has 16 buckets to each doubling, from a microsecond to hours.
type Histogram struct {
	Counts  [512]uint64
	Seconds float64 // the sum of the waits
}

func (h *Histogram) add(wait time.Duration, packets int) {
	micros := uint64(wait / time.Microsecond)
	octave := max(bits.Len64(micros)-5, 0)
	h.Counts[min(octave*16+int(micros>>octave), len(h.Counts)-1)] += uint64(packets)
	h.Seconds += float64(wait) * float64(packets) * 1e-9
}

// BucketStart returns the least wait that bucket i counts.
func BucketStart(i int) time.Duration {
	octave := max(i/16-1, 0)
	return time.Duration(i-octave*16) << octave * time.Microsecond
}
