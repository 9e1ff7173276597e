package bottleneck

import (
	"math/bits"
	"time"
)

// Histogram counts packets by their sojourn time, from arrival to leaving the
// token bucket. It has 16 buckets to each doubling, from a microsecond to hours.
type Histogram struct {
	Counts  [512]uint64
	Seconds float64 // the sum of the times
}

func (h *Histogram) add(sojourn time.Duration, packets int) {
	micros := uint64(sojourn / time.Microsecond)
	octave := max(bits.Len64(micros)-5, 0)
	h.Counts[min(octave*16+int(micros>>octave), len(h.Counts)-1)] += uint64(packets)
	h.Seconds += float64(sojourn) * float64(packets) * 1e-9
}

// BucketStart returns the least time that bucket i counts.
func BucketStart(i int) time.Duration {
	octave := max(i/16-1, 0)
	return time.Duration(i-octave*16) << octave * time.Microsecond
}
