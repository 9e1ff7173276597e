package decision

import (
	"math"
	"math/bits"
	"time"
)

// StretchShift is the number of fraction bits in FlowArrival.Stretch.
const StretchShift = 8

// sparedQueue is the queue, in packets, that a flow may always have. With less,
// TCP cannot keep its share of the link busy.
const sparedQueue = 2 << avgShift

// FlowArrival describes a packet that arrives at one of a link's many queues.
type FlowArrival struct {
	Now            time.Duration
	Length         int
	Packets, Bytes int // waiting in the flow's queue
	// Stretch is the link's rate over the rate at which this queue is served.
	Stretch int64
}

// DecideFlow gives the verdict on an arrival at a flow's queue.
//
// A queue that gets 1/n of the link takes n times as long to drain, and sees 1/n
// of the arrivals. So both its length and the weight are multiplied by n. The
// thresholds then stand for the same delay, and the average for the same time, as
// at a single queue:
//
//	avg += min(n*weight, 1) * (n*queue - avg)
func (d *Decider) DecideFlow(r *RED, a FlowArrival) Verdict {
	queue, size := int64(a.Packets)<<avgShift, int64(onePacket)
	if d.bytes {
		queue, size = d.inBytes.measure(a.Bytes), d.inBytes.measure(min(a.Length, maxLength))>>(avgShift-gapShift)
	}
	switch {
	case a.Packets > 0:
		weight := fraction(stretched(uint64(d.ewma.weight), a.Stretch, math.MaxUint64))
		r.avg = weight.towards(r.avg, int64(stretched(uint64(queue), a.Stretch, MaxQueue<<avgShift)))
	case r.avg > 0:
		r.avg, r.idleSince = d.ewma.decayed(r.avg, a.Now-r.idleSince), a.Now
	}
	return d.judge(r, queue, size)
}

// DecideFIFO is DecideFlow for a queue that has its link to itself.
func (d *Decider) DecideFIFO(r *RED, now time.Duration, length, packets, bytes int) Verdict {
	queue, size := int64(packets)<<avgShift, int64(onePacket)
	if d.bytes {
		queue, size = d.inBytes.measure(bytes), d.inBytes.measure(min(length, maxLength))>>(avgShift-gapShift)
	}
	switch {
	case packets > 0:
		r.avg = d.ewma.weight.towards(r.avg, min(queue, MaxQueue<<avgShift))
	case r.avg > 0:
		r.avg, r.idleSince = d.ewma.decayed(r.avg, now-r.idleSince), now
	}
	return d.judge(r, queue, size)
}

// judge gives the verdict once the average is up to date.
func (d *Decider) judge(r *RED, queue, size int64) Verdict {
	switch t := d.table; {
	case r.avg < t.minTh:
		r.count = -onePacket
	case queue < sparedQueue:
	case r.avg >= t.upper:
		r.count = 0
		return Forced
	case hit(t.gap(r.avg), d.wait, r.count, size, 0, d.random.next()):
		r.count = 0
		return Signal
	default:
		r.count = min(r.count+size, maxCount)
	}
	return Pass
}

// stretched returns min(v * stretch, most).
func stretched(v uint64, stretch int64, most uint64) uint64 {
	high, low := bits.Mul64(v, uint64(stretch))
	if high>>StretchShift != 0 {
		return most
	}
	return min(high<<(64-StretchShift)|low>>StretchShift, most)
}

// Follow moves overall one arrival's weight towards a flow's average. That makes
// one figure for a link of many queues.
func (p *REDProfile) Follow(overall, flow *RED) {
	overall.avg = p.ewma.weight.towards(overall.avg, flow.avg)
}
