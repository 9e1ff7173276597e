package decision

import "time"

// REDSettings are the resolved parameters of RED's frame, apart from the curve.
type REDSettings struct {
	Weight     float64
	PacketRate float64 // mean packets that the link carries in a second
	MeanPacket int
	Limit      int
	Wait, ECN  bool
	Bytes      bool // the queue is measured in bytes, and stated in mean packets
}

// REDProfile is a curve and RED's frame, compiled. Copies share its tables.
type REDProfile struct {
	table *Table
	ewma  *ewma
	limit int64
	wait  int64 // all ones for wait spacing, else 0
	ecn   Mask  // all ones if marking is on, else 0

	batched    bool // the weight is small enough for decideBatched
	bytes      bool
	meanPacket int64
	perByte    int64 // a byte in mean packets, with avgShift fraction bits
}

// NewREDProfile compiles a profile around a table.
func NewREDProfile(s REDSettings, table *Table) REDProfile {
	p := REDProfile{
		table: table, ewma: newEWMA(s.Weight, s.PacketRate), limit: int64(s.Limit), batched: s.Weight <= maxBatchedWeight,
		bytes: s.Bytes, meanPacket: int64(s.MeanPacket), perByte: toFixed(1 / float64(s.MeanPacket)),
	}
	if s.Wait {
		p.wait = -1
	}
	if s.ECN {
		p.ecn = ^Mask(0)
	}
	return p
}

// Table returns the curve.
func (p *REDProfile) Table() *Table { return p.table }

// CountsBytes reports whether queues are measured in bytes.
func (p *REDProfile) CountsBytes() bool { return p.bytes }

// Measure returns a queue's length in the unit of the thresholds.
func (p *REDProfile) Measure(packets, bytes int) float64 {
	if p.bytes {
		return float64(bytes) / float64(p.meanPacket)
	}
	return float64(packets)
}

// Average returns a queue's average, in packets, as an arrival at now would find
// it with queue packets waiting.
func (p *REDProfile) Average(r *RED, now time.Duration, queue int) float64 {
	if queue == 0 {
		return toPackets(p.ewma.decayed(r.avg, now-r.idleSince))
	}
	return toPackets(r.avg)
}

// RED is one queue's state.
type RED struct {
	avg int64 // avgShift fraction bits
	// count is the packets since the last drop or mark, and -1 below min_th. In
	// DecideBytes and DecideFlow it has gapShift fraction bits.
	count     int64
	idleSince time.Duration // when the queue emptied, or avg last decayed
	dropSlope int64         // that of the last quad of the last batch
}

// NewRED returns the state of an empty queue.
func NewRED() RED { return RED{count: -1} }

// Emptied tells r that the last waiting packet has left.
func (r *RED) Emptied(now time.Duration) { r.idleSince = now }

// Resume sets the average, for a curve that takes over a queue in use.
func (r *RED) Resume(now time.Duration, avg float64) {
	r.avg, r.idleSince = toFixed(min(max(avg, 0), MaxQueue)), now
}

// Decider applies a profile to any number of queues, for one goroutine. It holds
// the random numbers, which the queues share.
type Decider struct {
	REDProfile
	random    Random
	workspace *workspace // nil unless the profile is batched
	loop      instructionSet
}

// NewDecider returns a decider whose verdicts follow from seed.
func NewDecider(p REDProfile, seed uint64) Decider {
	d := Decider{REDProfile: p, random: Random(seed), loop: widest}
	if p.batched {
		d.workspace = newWorkspace(p.ewma, &d.random)
	}
	return d
}

// AvoidVectors makes d run the code of a processor without AVX2. The verdicts are the same.
func (d *Decider) AvoidVectors() { d.loop = plainGo }

// Continue goes on with old's random numbers, so that a run of changes does not
// draw the same ones again and again.
func (d *Decider) Continue(old *Decider) {
	d.random = old.random
	if d.workspace != nil && old.workspace != nil {
		d.workspace.dropThresholds = old.workspace.dropThresholds
	}
}

// Decide gives the verdicts on a batch at a queue that is measured in packets.
//
// Whatever becomes of the packets, the average stays between where it would go
// with all of them dropped and with all accepted. If that is off the curve
// the verdicts are known at once. No method branches on a packet's fate.
func (d *Decider) Decide(r *RED, b Batch) Verdicts {
	n, queue, ect := b.Packets, int64(b.Queue), b.ECT&d.ecn
	// An arrival at an empty queue decays the average and does not sample it.
	samples, ahead := n, queue
	if queue == 0 {
		r.avg, r.idleSince = d.ewma.decayed(r.avg, b.Now-r.idleSince), b.Now
		samples, ahead = n-1, 1
	}
	t, whole := d.table, &d.ewma.after[samples&(2*MaxBatch-1)]
	allDropped := r.avg + whole.gain.of(ahead<<avgShift-r.avg)
	allAccepted := allDropped + whole.growth
	low, high := min(r.avg, allDropped), max(r.avg, allAccepted)
	fits := queue+int64(n) <= d.limit

	switch {
	case high < t.minTh && fits:
		r.avg, r.count = allAccepted, -1
		return Verdicts{}
	case queue == 0:
	case low >= t.upper:
		r.avg, r.count = allDropped, 0
		return Verdicts{Forced: firstPackets(n)}
	case fits && n >= minBatched && d.workspace != nil:
		return d.decideBatched(r, n, queue, allAccepted, ect)
	}
	return d.decideExact(r, n, queue, ect)
}
