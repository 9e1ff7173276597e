package status

import (
	"time"
)

// Delays is a histogram of sojourn times: from a packet's arrival at a bottleneck to
// its leaving the token bucket.
type Delays struct {
	Packets    uint64   `json:"packets"`     // the sum over the buckets
	SumSeconds float64  `json:"sum_seconds"` // the sum of their sojourn times
	Buckets    []Bucket `json:"buckets"`     // those that are not empty, in order
}

// Bucket counts the packets that waited from From up to To microseconds.
type Bucket struct {
	From    int64  `json:"from_us"`
	To      int64  `json:"to_us"`
	Packets uint64 `json:"packets"`
}

// Since returns the histogram of the packets that left after earlier was taken.
func (d Delays) Since(earlier Delays) Delays {
	since := Delays{Packets: d.Packets - earlier.Packets, SumSeconds: d.SumSeconds - earlier.SumSeconds}
	old := earlier.Buckets
	for _, b := range d.Buckets {
		if len(old) > 0 && old[0].From == b.From {
			b.Packets, old = b.Packets-old[0].Packets, old[1:]
		}
		if b.Packets > 0 {
			since.Buckets = append(since.Buckets, b)
		}
	}
	return since
}

// Mean returns the mean wait, or 0 if no packet has left.
func (d Delays) Mean() time.Duration {
	return time.Duration(d.SumSeconds / float64(max(d.Packets, 1)) * float64(time.Second))
}

// Quantile returns the wait that the share q of packets did not exceed. It
// interpolates within a bucket, which is at most a sixteenth of its value wide.
func (d Delays) Quantile(q float64) time.Duration {
	rank := q * float64(d.Packets)
	for _, b := range d.Buckets {
		if rank <= float64(b.Packets) {
			return time.Duration((float64(b.From) + float64(b.To-b.From)*rank/float64(b.Packets)) * float64(time.Microsecond))
		}
		rank -= float64(b.Packets)
	}
	return 0
}
