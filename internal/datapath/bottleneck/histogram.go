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

// add adds packets that leave now. If they arrived together, there may be just one time.
func (h *Histogram) add(now time.Duration, arrived []time.Duration, packets int) {
	each, sum := 1, time.Duration(0)
	if len(arrived) == 1 {
		each = packets
	}
	for _, at := range arrived {
		h.Counts[bucketOf(now-at)] += uint64(each)
		sum += now - at
	}
	h.Seconds += float64(sum) * float64(each) * 1e-9
}

// BucketStart returns the least time that bucket i counts.
func BucketStart(i int) time.Duration {
	octave := max(i/16-1, 0)
	return time.Duration(i-octave*16) << octave * time.Microsecond
}
