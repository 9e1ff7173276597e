package bottleneck

import (
	"math"
	"time"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

// perByte is a byte in the bucket's unit, the nanobit. In that unit a
// nanosecond is worth exactly the rate, so nothing is ever rounded.
const perByte = 8e9

// bucket is a token bucket that may run into debt: a packet leaves as soon as
// the credit is not negative, as it would start down an idle wire. So a frame
// of any size can pass, however small the burst.
type bucket struct {
	rate     int64 // 0 if nothing is shaped
	overhead int64
	credit   int64
	at       time.Duration // when credit was last brought up to date

	burst   int64         // the most credit that an idle link gathers
	backlog int64         // the most that gathers while packets wait
	longest time.Duration // a time that repays any debt and fills the bucket
}

func newBucket(s spec.Bottleneck) bucket {
	if s.Rate == 0 {
		return bucket{}
	}
	b := bucket{rate: int64(s.Rate), overhead: int64(s.Overhead), burst: int64(s.Burst) * perByte}
	b.credit = b.burst
	b.backlog = b.burst + min(int64(s.CatchUp), math.MaxInt64/8/b.rate)*b.rate
	b.longest = time.Duration((b.backlog + 2*frame.MaxLen*perByte) / b.rate)
	return b
}

// fill adds the credit earned since the last call, up to most.
func (b *bucket) fill(now time.Duration, most int64) {
	b.credit = min(b.credit+int64(min(now-b.at, b.longest))*b.rate, most)
	b.at = now
}

// charge pays for as many of frames as may leave now, and returns how many
// that is and their length.
func (b *bucket) charge(frames []frame.Frame) (n, bytes int) {
	if bytes = frame.TotalLen(frames); b.rate == 0 {
		return len(frames), bytes
	}
	if cost := int64(bytes) + int64(len(frames))*b.overhead; cost <= b.credit/perByte {
		b.credit -= cost * perByte
		return len(frames), bytes
	}
	for bytes = 0; n < len(frames) && b.credit >= 0; n++ {
		bytes += frames[n].Len()
		b.credit -= (int64(frames[n].Len()) + b.overhead) * perByte
	}
	return n, bytes
}

func (b *bucket) open() bool { return b.credit >= 0 }

// opensAt returns when the debt will be repaid.
func (b *bucket) opensAt() time.Duration {
	if b.open() {
		return b.at
	}
	return b.at + time.Duration((b.rate-1-b.credit)/b.rate)
}
