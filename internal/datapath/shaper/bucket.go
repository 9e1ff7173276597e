// Package shaper is the token bucket that holds a port to its rate.
package shaper

import (
	"math"
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/packet/framing"
	"github.com/weir-router/weir/internal/trace"
)

// perByte is a byte in the bucket's unit, the nanobit. In that unit a
// nanosecond is worth exactly the rate, so nothing is ever rounded.
const perByte = 8e9

// Never is the time of an event that is not coming.
const Never = time.Duration(math.MaxInt64)

// Settings describes a bucket.
type Settings struct {
	Rate    int64         // bits a second; 0 lets everything pass
	Burst   int           // bytes that an idle link may send at once
	CatchUp time.Duration // sending time that is made good while packets wait
	Framing framing.Framing
	Trace   *trace.Trace // if not nil, it fills the bucket; Rate is its mean, and there is no Burst
}

// Bucket is a token bucket that may run into debt: a packet leaves as soon as
// the credit is not negative, as it would start down an idle wire. So a frame
// of any size can pass, however small the burst.
type Bucket struct {
	rate   int64
	credit int64
	at     time.Duration // when credit was last brought up to date

	idleCap, busyCap int64         // the most credit that gathers without and with packets waiting
	longest          time.Duration // a time that repays any debt and fills the bucket

	schedule *schedule // nil at a steady rate

	linear  bool // framing.Linear
	framing framing.Framing
	memory  *frame.Memory
}

// New returns a bucket, which at a steady rate is full. If the framing is FromIP, the frames that it is
// given must have been parsed.
func New(s Settings, memory *frame.Memory) Bucket {
	b := Bucket{rate: s.Rate, linear: s.Framing.Linear(), framing: s.Framing, memory: memory}
	if s.Trace != nil {
		b.schedule, b.credit = &schedule{Trace: s.Trace, catchUp: s.CatchUp}, shut
	} else if s.Rate > 0 {
		b.idleCap = int64(s.Burst) * perByte
		b.credit = b.idleCap
		b.busyCap = b.idleCap + min(int64(s.CatchUp), math.MaxInt64/8/b.rate)*b.rate
		b.longest = time.Duration((b.busyCap + 2*frame.MaxLen*perByte) / b.rate)
	}
	return b
}

// Shapes reports whether there is a rate.
func (b *Bucket) Shapes() bool { return b.rate > 0 }

// Fill adds the credit earned since the last call. busy says that packets were waiting.
func (b *Bucket) Fill(now time.Duration, busy bool) {
	if b.schedule != nil {
		b.fillByTrace(now, busy)
		return
	}
	most := b.idleCap
	if busy {
		most = b.busyCap
	}
	b.credit = min(b.credit+int64(min(now-b.at, b.longest))*b.rate, most)
	b.at = now
}

// Inherit takes over old's credit or debt. Those are in bits, so a debt is repaid
// at the new rate.
func (b *Bucket) Inherit(now time.Duration, old *Bucket, busy bool) {
	b.at = now
	if b.schedule != nil {
		b.schedule.inherit(now, old.schedule)
	}
	if b.Shapes() && old.Shapes() {
		old.Fill(now, busy)
		b.credit = old.credit
		b.Fill(now, busy)
	}
}

// Cost returns the bytes that a frame takes on the link.
func (b *Bucket) Cost(f frame.Frame) int {
	if b.linear {
		return f.Len() + b.framing.Overhead
	}
	return b.framedCost(f)
}

// framedCost counts all that follows the link's headers as the IP packet, so any
// padding is paid for.
func (b *Bucket) framedCost(f frame.Frame) int {
	length := f.Len()
	if b.framing.FromIP {
		length -= max(int(b.memory.Meta(f).Network), packet.EthernetSize)
	}
	return b.framing.Cost(length)
}

// TotalCost is the sum of Cost over frames, whose lengths add up to bytes.
func (b *Bucket) TotalCost(frames []frame.Frame, bytes int) (cost int) {
	if b.linear {
		return bytes + len(frames)*b.framing.Overhead
	}
	for _, f := range frames {
		cost += b.framedCost(f)
	}
	return cost
}

// Pay takes a cost out of the bucket.
func (b *Bucket) Pay(cost int) {
	if b.Shapes() {
		b.credit -= int64(cost) * perByte
	}
}

// Charge pays for as many of frames as may leave now, and returns how many that
// is and their length. bytes is the length of them all.
func (b *Bucket) Charge(frames []frame.Frame, bytes int) (n, paidBytes int) {
	if !b.Shapes() {
		return len(frames), bytes
	}
	if cost := int64(bytes + len(frames)*b.framing.Overhead); b.linear && cost <= b.credit/perByte {
		b.credit -= cost * perByte
		return len(frames), bytes
	}
	for ; n < len(frames) && b.Open(); n++ {
		paidBytes += frames[n].Len()
		b.credit -= int64(b.Cost(frames[n])) * perByte
	}
	return n, paidBytes
}

// PayAll pays for some frames if all may leave now, and reports whether it did. bytes is their length.
func (b *Bucket) PayAll(frames []frame.Frame, bytes int) bool {
	if !b.Shapes() {
		return true
	}
	cost := b.TotalCost(frames, bytes)
	if int64(cost-b.Cost(frames[len(frames)-1]))*perByte > b.credit { // the last may run into debt
		return false
	}
	b.Pay(cost)
	return true
}

// Open reports whether a packet may leave.
func (b *Bucket) Open() bool { return b.credit >= 0 }

// OpensAt returns when the debt will be repaid.
func (b *Bucket) OpensAt() time.Duration {
	if b.Open() {
		return b.at
	}
	if b.schedule != nil {
		return b.opensByTrace()
	}
	return b.at + time.Duration((b.rate-1-b.credit)/b.rate)
}

// Allowance returns the least cost that would close the bucket, which must be open.
func (b *Bucket) Allowance() int {
	if !b.Shapes() {
		return math.MaxInt
	}
	return int(b.credit/perByte) + 1
}
