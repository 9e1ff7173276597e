package decision

import (
	"math"
	"math/bits"
	"time"
)

// REDSettings are the resolved parameters of RED's frame, apart from the curve.
type REDSettings struct {
	Weight     float64
	PacketRate float64 // mean packets that the link carries in a second
	MeanPacket int
	Limit      int
	Wait       bool
	Bytes      bool // the queue is measured in bytes, and stated in mean packets
	Isolated   bool // each queue is one flow's

	Grace, DropGap time.Duration
	QueueShare     float64
}

// RED is a drop curve in RED's frame.
type RED struct {
	Passive
	table  *Table
	weight fraction
	wait   int64 // all ones for wait spacing, else 0
	limit  int

	// A queue measures packets*perPacket + bytes*perByte, and one of the two is 0.
	perPacket, perByte int64
	mostBytes          int // the longest queue to which a batch can be added within the fixed point

	isolated       bool
	grace, dropGap time.Duration
	queueShare     fraction
	spared         int64 // a flow with less than this waiting gets no signal

	decay *decay
	tuner *Tuner
}

// REDState is one queue's state.
type REDState struct {
	avg int64 // avgShift fraction bits
	// count is the mean packets since the last drop or mark, and -1 below min_th,
	// with gapShift fraction bits.
	count int64
	// While the queue is idle, since is when it emptied or avg last decayed. Otherwise
	// nothing is dropped before that time.
	since time.Duration
}

// NewRED tabulates a curve. One that reads the load starts as if the link were just full.
func NewRED(c Curve, s REDSettings) (*RED, error) {
	r := &RED{
		table: new(Table), weight: toFraction(s.Weight), limit: s.Limit, perPacket: 1 << avgShift, mostBytes: math.MaxInt,
		isolated: s.Isolated, grace: s.Grace, dropGap: s.DropGap, queueShare: toFraction(s.QueueShare),
		decay: newDecay(s.Weight, s.PacketRate),
	}
	r.tuner = &Tuner{red: r, curve: c, maxP: c.MaxP, load: 1}
	if r.spared = sparedQueue; s.DropGap > 0 { // the arrival stays, and counts as one
		r.spared -= 1 << avgShift
	}
	if s.Wait {
		r.wait = -1
	}
	if s.Bytes {
		r.perPacket, r.perByte, r.mostBytes = 0, toFixed(1/float64(s.MeanPacket)), MaxQueue*s.MeanPacket
	}
	return r, c.Fill(r.table, c.MaxP, r.tuner.load)
}

// Table returns the curve in force.
func (r *RED) Table() *Table { return r.table }

// Tuner returns what renews the curve.
func (r *RED) Tuner() *Tuner { return r.tuner }

// Plain reports whether the frame is the papers', so that Decide can stand in for Arrive.
func (r *RED) Plain() bool { return !r.isolated && r.grace == 0 && r.dropGap == 0 && r.queueShare == 0 }

// Needs implements the method that NeedsOf asks.
func (*RED) Needs() Needs { return Arrivals }

// measure returns a queue's length in mean packets, with avgShift fraction bits.
func (r *RED) measure(packets, bytes int) int64 {
	return int64(packets)*r.perPacket + int64(min(bytes, r.mostBytes))*r.perByte
}

// sizeOf is measure for one packet. The mask keeps any length within the fixed point.
func (r *RED) sizeOf(length int64) int64 { return r.perPacket + length&(1<<16-1)*r.perByte }

// sparedQueue is the queue, in packets, that may always be had by a flow, or by a queue
// that gets less than its rate. With less, TCP cannot keep its share of the link busy.
const sparedQueue = 2 << avgShift

// Arrive implements Manager.
//
// A queue that gets 1/n of the link takes n times as long to drain, and sees 1/n
// of the arrivals. So both its length and the weight are multiplied by n. The
// thresholds then stand for the same delay, and the average for the same time, as
// at a single queue:
//
//	avg += min(n*weight, 1) * (n*queue - avg)
func (r *RED) Arrive(state *State, q *Queue) Verdict {
	s := as[REDState](state)
	v := r.arrive(r.table, s, q)
	if q.Link != nil { // one figure for a link of many queues
		r.average(as[REDState](q.Link), q.Now, q.LinkBytes == 0, r.weight, s.avg)
	}
	return v
}

func (r *RED) arrive(t *Table, s *REDState, q *Queue) Verdict {
	own := r.measure(q.Packets, q.Bytes)
	queue, weight := own, r.weight
	shared := q.InverseShare > 1<<ShareShift
	if shared {
		queue = int64(scaled(uint64(own), q.InverseShare, MaxQueue<<avgShift))
		weight = fraction(scaled(uint64(weight), q.InverseShare, math.MaxUint64))
	}
	r.average(s, q.Now, q.Idle, weight, queue)
	if queue < t.minTh {
		s.since = max(s.since, q.Now+r.grace)
	}
	read := s.avg + r.queueShare.of(queue)
	if q.Now < s.since || own < r.spared && (shared || r.isolated) {
		s.count = t.counted(read, s.count)
		return Pass
	}
	size := r.sizeOf(int64(q.Length)) >> (avgShift - gapShift)
	if !hit(t.gap(read), r.wait, s.count, size, q.Random.step()) {
		s.count = t.counted(read, s.count+size)
		return Pass
	}
	s.count = 0
	switch {
	case r.dropGap > 0:
		s.since = q.Now + r.gapAt(read, t.upper, q.InverseShare)
		return SignalOldest
	case read >= t.upper:
		return Forced
	}
	return Signal
}

// gapAt returns the least time to the next signal. It halves with each step that the curve reads
// past its end, and so holds even a flood without forced drops, which cost TCP many packets of
// one window. For a queue with a small share the end is no less than what TCP needs.
func (r *RED) gapAt(read, upper, inverseShare int64) time.Duration {
	upper = max(upper, int64(scaled(sparedQueue, inverseShare, MaxQueue<<avgShift)))
	return r.dropGap >> max(steps(read)-steps(upper), 0)
}

// steps is a logarithm, with 16 even steps from each power of two to the next.
func steps(v int64) int {
	zeros := bits.LeadingZeros64(uint64(v))
	return int(uint64(v)<<zeros>>59) - 16*zeros
}

// average moves a queue's average for one arrival. An idle queue's decays with the time.
func (r *RED) average(s *REDState, now time.Duration, idle bool, weight fraction, queue int64) {
	if idle {
		s.avg, s.since = r.decay.of(s.avg, now-s.since), now
	} else {
		s.avg = weight.towards(s.avg, queue)
	}
}

// judge gives the verdict of the plain frame, once the average is up to date.
func (r *RED) judge(t *Table, s *REDState, length int, random *Random) Verdict {
	size := r.sizeOf(int64(length)) >> (avgShift - gapShift)
	if hit(t.gap(s.avg), r.wait, s.count, size, random.step()) {
		s.count = 0
		return t.verdictOfHit(s)
	}
	s.count = t.counted(s.avg, s.count+size)
	return Pass
}

// scaled returns min(v * inverseShare, most).
func scaled(v uint64, inverseShare int64, most uint64) uint64 {
	high, low := bits.Mul64(v, uint64(inverseShare))
	if high>>ShareShift != 0 {
		return most
	}
	return min(high<<(64-ShareShift)|low>>ShareShift, most)
}

// Emptied implements Manager.
func (*RED) Emptied(s *State, now time.Duration) { as[REDState](s).Emptied(now) }

// Emptied says that the last waiting packet has left.
func (s *REDState) Emptied(now time.Duration) { s.since = now }

// REDOf returns the RED state in s.
func REDOf(s *State) *REDState { return as[REDState](s) }

// Resume sets the average, for a curve that takes over a queue in use.
func (s *REDState) Resume(now time.Duration, avg float64) {
	s.avg, s.since = toFixed(min(max(avg, 0), MaxQueue)), now
}

// Measure returns a queue's length in the unit of the thresholds.
func (r *RED) Measure(packets, bytes int) float64 { return toPackets(r.measure(packets, bytes)) }

// Average returns a queue's average, in packets, as an arrival at now would find
// it with queue packets waiting.
func (r *RED) Average(s *REDState, now time.Duration, queue int) float64 {
	if queue == 0 {
		return toPackets(r.decay.of(s.avg, now-s.since))
	}
	return toPackets(s.avg)
}

// Calm reports whether an idle queue's average is below the curve, so that packets which
// would not wait need no decision.
func (r *RED) Calm(s *REDState, now time.Duration) bool {
	return s.avg < r.table.minTh || r.decay.of(s.avg, now-s.since) < r.table.minTh
}

// Standalone is a curve with the state of one queue. It is the underlying type of aqm.RED.
type Standalone struct {
	red   *RED
	queue Ring
	ecn   Mask
}

// NewStandalone returns an empty queue under a curve.
func NewStandalone(r *RED, ecn bool, seed uint64) *Standalone {
	s := &Standalone{red: r, queue: Ring{REDState: REDState{count: -onePacket}, Random: NewRandom(seed)}}
	if ecn {
		s.ecn = ^Mask(0)
	}
	return s
}

// RED returns the curve.
func (s *Standalone) RED() *RED { return s.red }

// Queue returns the queue.
func (s *Standalone) Queue() *Ring { return &s.queue }

// Decide gives the verdicts on packets of the mean length, which find so many waiting.
func (s *Standalone) Decide(now time.Duration, packets, waiting int, ect Mask) Verdicts {
	q := &s.queue
	q.Packets, q.Bytes, q.ECT = waiting, 0, ect&s.ecn
	if s.red.Decide(q, now, unmeasured[:packets]) {
		return Verdicts{}
	}
	return q.Verdicts
}

var unmeasured [MaxBatch]uint64
