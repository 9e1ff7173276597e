package decision

import (
	"time"
	"unsafe"
)

// Lengths describes a batch: a word for each packet, with its length in the low
// 24 bits. The other bits are ignored.
type Lengths []uint64

const lengthMask = 1<<24 - 1

// LengthsOf views descriptors that have that layout as Lengths.
func LengthsOf[D ~uint64](descriptors []D) Lengths {
	return *(*Lengths)(unsafe.Pointer(&descriptors))
}

// unit converts lengths to the mean packets in which the thresholds are stated.
type unit struct {
	size     int64    // of a length of 1, with avgShift fraction bits
	growth   fraction // turns Σ length*share into growth
	maxQueue int      // the longest queue that the fixed point can state
}

const (
	// maxLength and maxTotal keep a packet and a batch within the fixed point.
	maxLength = 1<<16 - 1
	maxTotal  = MaxBatch * maxLength
)

func newUnit(e *ewma, meanLength int) unit {
	return unit{toFixed(1 / float64(meanLength)), e.shareScale / fraction(meanLength), MaxQueue * meanLength}
}

// ones is a batch whose packets are counted, and not measured.
var ones = func() (lengths [MaxBatch]uint64) {
	for i := range lengths {
		lengths[i] = 1
	}
	return lengths
}()

// AcceptBytes accepts a whole batch, at a queue of some packets and queued bytes, if
// it can tell that no packet is hit, and returns the batch's bytes. Otherwise it
// reports false, and DecideBytes must follow at once.
func (d *Decider) AcceptBytes(r *RED, now time.Duration, packets, queued int, lengths Lengths) (int, bool) {
	return d.accept(&d.inBytes, r, now, packets, queued, lengths)
}

// accept settles a run of packets in closed form.
//
// With all of them accepted the queue only grows, so the average is highest at one
// end of the run, and drops can only lower it. The curve's greatest p up to there
// bounds every packet's chance. One random number places the next drop as if that p
// held; see spacing.go. If it falls past the run, no packet is hit.
//
// If it falls within, accept leaves the number undrawn and the bound in d.window,
// so that walk comes to the same place. A second draw would let too many pass.
func (d *Decider) accept(u *unit, r *RED, now time.Duration, packets, queued int, lengths Lengths) (total int, ok bool) {
	n := len(lengths)
	if n > d.maxRun || n > MaxBatch {
		return 0, false
	}
	e, t, samples := d.ewma, d.table, n
	if packets == 0 { // an arrival at an empty queue decays the average and does not sample it
		r.avg, r.idleSince = e.decayed(r.avg, now-r.idleSince), now
		samples--
	}
	var growth uint64
	shares := (*[MaxBatch]uint64)(e.shares[-n&(MaxBatch-1):])
	for i, word := range lengths {
		total += int(word & lengthMask)
		growth += word & lengthMask * shares[i]
	}
	if packets+n > d.limit || queued+total > u.maxQueue || total > maxTotal {
		d.window = shut
		return 0, false
	}
	allDropped := e.after[samples&(2*MaxBatch-1)].gain.towards(r.avg, int64(queued)*u.size)
	allAccepted := allDropped + u.growth.of(int64(growth))
	if allAccepted < t.minTh && r.avg < t.minTh {
		r.avg, r.count = allAccepted, -onePacket
		return total, true
	}

	window := d.windowUpTo(r.avg + positive(allAccepted-r.avg))
	random, size := d.random, int64(total)*u.size>>(avgShift-gapShift)
	// Below min_th the count starts again, so a run that may cross it is walked.
	if place(positive(window-r.count), random.next()) <= size || min(r.avg, allDropped) < t.minTh {
		d.window = window
		return 0, false
	}
	r.avg, r.count, d.random = allAccepted, min(r.count+size, maxCount), random
	return total, true
}

// shut is a window that no count is within, so that every packet is a candidate.
const shut = -onePacket

// windowUpTo returns the count by which a drop must come, at the worst average up to
// high. It is shut if high is past the curve.
func (d *Decider) windowUpTo(high int64) int64 {
	t := d.table
	if high >= t.upper {
		return shut
	}
	gap := t.leastGaps[positive(high-t.base)>>(t.shift&63)>>blockShift&(blocks-1)]
	return gap + gap&d.wait - onePacket
}
