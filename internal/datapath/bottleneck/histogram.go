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

func bucketOf(sojourn time.Duration) int {
	micros := uint64(sojourn) / uint64(time.Microsecond)
	octave := max(bits.Len64(micros)-5, 0)
	return min(octave*16+int(micros>>(octave&63)), len(Histogram{}.Counts)-1)
}

func (h *Histogram) add(sojourn time.Duration, packets int) {
	h.Counts[bucketOf(sojourn)] += uint64(packets)
	h.Seconds += float64(sojourn) * float64(packets) * 1e-9
}

// addEach adds packets that leave now.
func (h *Histogram) addEach(now time.Duration, arrived []time.Duration) {
	var sum time.Duration
	for _, at := range arrived {
		h.Counts[bucketOf(now-at)]++
		sum += now - at
	}
	h.Seconds += float64(sum) * 1e-9
}

// BucketStart returns the least time that bucket i counts.
func BucketStart(i int) time.Duration {
	octave := max(i/16-1, 0)
	return time.Duration(i-octave*16) << octave * time.Microsecond
}
