package aqm

import "time"

// RED applies a drop curve to one queue. One goroutine, the owner, calls its
// methods; only [RED.Retune] may run elsewhere.
type RED struct {
	avg      int64 // avgShift fraction bits
	count    int64 // packets since the last drop or mark; -1 below min_th
	random   wyrand
	forecast *forecast // nil if the weight is too great to project

	table *Table
	limit int64
	wait  int64 // all ones for Wait spacing, else 0
	ecn   Mask  // all ones if marking is on, else 0

	idleSince time.Duration // when the queue emptied, or avg last decayed
	tuner     tuner
	recurrence
}

// NewRED returns the state of an empty queue under the curve that p describes.
func NewRED(p Params) (*RED, error) {
	f, err := formulaOf(p)
	if err != nil {
		return nil, err
	}
	p = f.params
	r := &RED{count: -1, random: wyrand(p.Seed), table: new(Table), limit: int64(p.Limit)}
	if p.Spacing == Wait {
		r.wait = -1
	}
	if p.ECN {
		r.ecn = ^Mask(0)
	}
	r.init(p.Weight, p.packetRate())
	if p.Weight <= maxProjectedWeight {
		r.forecast = newForecast(&r.recurrence, &r.random)
	}
	r.tuner.formula = f
	if err := r.table.fill(f, 0); err != nil {
		return nil, err
	}
	return r, nil
}

// Emptied tells r that the last waiting packet has left.
func (r *RED) Emptied(now time.Duration) { r.idleSince = now }

// Resume sets the average, for a curve that takes over a queue in use.
func (r *RED) Resume(now time.Duration, avg float64) {
	r.avg, r.idleSince = toFixed(min(max(avg, 0), maxLimit)), now
	r.tuner.last.Now = now
}

// Table returns the curve in force. It is valid until the owner next lets Retune in.
func (r *RED) Table() *Table { return r.table }

// Average returns the average queue, in packets, as an arrival at now would
// find it with queue packets waiting.
func (r *RED) Average(now time.Duration, queue int) float64 {
	if queue == 0 {
		return toPackets(r.decayed(r.avg, now-r.idleSince))
	}
	return toPackets(r.avg)
}

// Decide gives the verdicts on a batch.
//
// Whatever becomes of the packets, the average stays between where it would go
// with all of them dropped and with all accepted. If that is off the curve
// the verdicts are known at once. No method branches on a packet's fate.
func (r *RED) Decide(b Batch) Verdicts {
	n, queue, ect := b.Packets, int64(b.Queue), b.ECT&r.ecn
	if uint(n-1) >= MaxBatch {
		panic("aqm: a batch has from 1 to MaxBatch packets")
	}
	// An arrival at an empty queue decays the average and does not sample it.
	samples, ahead := n, queue
	if queue == 0 {
		r.avg, r.idleSince = r.decayed(r.avg, b.Now-r.idleSince), b.Now
		samples, ahead = n-1, 1
	}
	t, whole := r.table, &r.after[samples&(2*MaxBatch-1)]
	allDropped := r.avg + whole.pull.of(ahead<<avgShift-r.avg)
	allAccepted := allDropped + whole.growth
	low, high := min(r.avg, allDropped), max(r.avg, allAccepted)
	fits := queue+int64(n) <= r.limit

	switch {
	case high < t.minTh && fits:
		r.avg, r.count = allAccepted, -1
		return Verdicts{}
	case queue == 0:
	case low >= t.upper:
		r.avg, r.count = allDropped, 0
		return Verdicts{Forced: firstPackets(n)}
	case fits && n >= minProjected && r.forecast != nil:
		return r.project(n, queue, allAccepted, ect)
	}
	return r.walk(n, queue, ect)
}
