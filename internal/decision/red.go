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
	limit int
	wait  int64 // all ones for wait spacing, else 0
	ecn   Mask  // all ones if marking is on, else 0

	batched bool // the weight is small enough for decideBatched

	inPackets, inBytes unit
	bytes              bool
	meanPacket         int
}

// NewREDProfile compiles a profile around a table.
func NewREDProfile(s REDSettings, table *Table) REDProfile {
	e := newEWMA(s.Weight, s.PacketRate)
	p := REDProfile{
		table: table, ewma: e, limit: s.Limit,
		batched:   s.Weight <= maxBatchedWeight,
		inPackets: newUnit(e, 1), inBytes: newUnit(e, s.MeanPacket), bytes: s.Bytes, meanPacket: s.MeanPacket,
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
	// count is the mean packets since the last drop or mark, and -1 below min_th,
	// with gapShift fraction bits.
	count     int64
	idleSince time.Duration // when the queue emptied, or avg last decayed
	dropSlope int64         // that of the last quad of the last batch
	serial    uint64        // of the last lease that it held, or 0
}

// NewRED returns the state of an empty queue.
func NewRED() RED { return RED{count: -onePacket} }

// Emptied tells r that the last waiting packet has left.
func (r *RED) Emptied(now time.Duration) { r.idleSince = now }

// Resume sets the average, for a curve that takes over a queue in use.
func (r *RED) Resume(now time.Duration, avg float64) {
	r.avg, r.idleSince, r.serial = toFixed(min(max(avg, 0), MaxQueue)), now, 0
}

// Decider applies a profile to any number of queues, for one goroutine. It holds
// the random numbers, which the queues share.
type Decider struct {
	REDProfile
	random    Random
	lease     lease
	workspace *workspace // nil unless the profile is batched
	loop      instructionSet
}

// NewDecider returns a decider whose verdicts follow from seed.
func NewDecider(p REDProfile, seed uint64) Decider {
	d := Decider{REDProfile: p, random: Random(seed), loop: widest, lease: lease{serial: 1}}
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
func (d *Decider) Decide(r *RED, b Batch) Verdicts {
	n := b.Packets
	if n >= minBatched && d.workspace != nil && b.Queue+n <= d.limit {
		// Whatever becomes of the packets, the average stays between where it would go
		// with all of them dropped and with all accepted.
		r.serial = 0
		samples, queue := n, int64(b.Queue)<<avgShift
		if b.Queue == 0 {
			r.avg, r.idleSince = d.ewma.decayed(r.avg, b.Now-r.idleSince), b.Now
			samples, queue = n-1, 1<<avgShift
		}
		whole := &d.ewma.after[samples&(2*MaxBatch-1)]
		allAccepted := whole.gain.towards(r.avg, queue) + whole.growth
		switch t := d.table; {
		case max(r.avg, allAccepted) < t.minTh:
			r.avg, r.count = allAccepted, -onePacket
			return Verdicts{}
		case b.Queue > 0 && (r.avg < t.upper || queue < t.upper):
			return d.decideBatched(r, n, int64(b.Queue), allAccepted, b.ECT&d.ecn)
		}
	}
	accepted, queue := d.Accept(r, b.Now, b.Queue, b.Queue, ones[:n])
	if accepted == n {
		return Verdicts{}
	}
	rest := b // a copy, so that b stays in registers
	return d.decideRest(&d.inPackets, r, &rest, accepted, queue, ones[:n])
}
