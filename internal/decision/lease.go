package decision

import "time"

// lease is permission to accept packets without deciding them. Drops are rare, so the
// place of the next is drawn once, for the worst p within a band around the average;
// see spacing.go. Until the queue's arrivals reach that place, or the average leaves
// the band, there is nothing to do but move the average.
type lease struct {
	unit
	serial uint64 // the queue that holds the lease has the same
	floor  int64  // the band is from floor to just under floor + width
	width  uint64
	credit int   // the length that may pass before the candidate
	counts int64 // what a length of 1 adds to the count, with avgShift fraction bits
	window int64 // the one in which the candidate was placed, or shut
}

const (
	// shut is a window that no count is within, so that its candidate is certain.
	shut = -onePacket

	// maxCredit, in mean packets, keeps a credit within the fixed point.
	maxCredit = 1 << 30 << gapShift

	// A band reaches as far as the average would rise in 2^reachShift arrivals, and
	// 2^marginShift cells more. A wider one has more false candidates, and a narrower
	// one is left sooner.
	reachShift, marginShift = 4, 2
)

// revoke ends the lease. That is sound at any time, unless its credit is the reason.
func (l *lease) revoke() { l.serial++ }

func (l *lease) covers(avg int64) bool { return uint64(avg-l.floor) < l.width }

// renew gives r a lease, at a queue of some length.
func (d *Decider) renew(r *RED, queued int) {
	l, t := &d.lease, d.table
	l.revoke()
	if r.avg >= t.upper {
		return
	}
	r.serial = l.serial
	if r.avg < t.minTh {
		l.floor, l.width, l.credit, l.counts, l.window = 0, uint64(t.minTh), int(maxCredit>>gapShift*l.mean), 0, shut
		return
	}
	rise := min(l.weight.of(positive(l.measure(queued)-r.avg)), 1<<(62-reachShift)-1) << reachShift
	ceiling := max(r.avg+min(rise+1<<marginShift<<(t.shift&63), t.upper-r.avg), t.base)
	gap := t.leastGaps[positive(ceiling-1-t.base)>>(t.shift&63)>>blockShift&(blocks-1)]
	l.floor, l.width, l.counts, l.window = t.minTh, uint64(ceiling-t.minTh), l.size, gap+gap&d.wait-onePacket
	ahead := place(positive(l.window-r.count), d.random.next())
	if ahead >= maxCredit {
		ahead, l.window = maxCredit, shut
	}
	l.credit = int(ahead * l.mean >> gapShift)
}

// Accept accepts as many packets of a batch as need no decision, at a queue of some
// packets and queued bytes. It returns their number, and the bytes now queued. If that
// is not the whole batch, DecideBytes must follow at once.
func (d *Decider) Accept(r *RED, now time.Duration, packets, queued int, lengths Lengths) (accepted, nowQueued int) {
	l := &d.lease
	if packets == 0 { // an arrival at an empty queue decays the average and does not sample it
		idle := now - r.idleSince
		if uint64(idle) >= briefIdle {
			r.serial = 0
			return 0, queued
		}
		r.avg, r.idleSince = d.ewma.decayedBy(0, r.avg, idle), now
		if !l.covers(r.avg) {
			r.serial = 0
		}
	}
	if r.serial != l.serial || packets+len(lengths) > d.limit {
		return 0, queued
	}
	if len(lengths) == 1 { // the usual batch on a slow link, for which the loops cost more than the work
		length, next := int(lengths[0]&lengthMask), r.avg
		if length > l.credit {
			return 0, queued
		}
		if packets != 0 {
			next = l.weight.towards(next, int64(queued)*l.size)
			if queued > l.maxQueue || !l.covers(next) {
				return 0, queued
			}
		}
		l.spend(r, next, length)
		return 1, queued + length
	}
	avg, start, end, i := r.avg, queued, min(queued+l.credit, l.maxQueue), 0
	for ; i < len(lengths)-(octet-1); i += octet {
		o := lengths.octetAt(i)
		grown, shares := queued, uint64(0)
		grown, shares = l.add(o, 0, grown, shares)
		grown, shares = l.add(o, 1, grown, shares)
		grown, shares = l.add(o, 2, grown, shares)
		grown, shares = l.add(o, 3, grown, shares)
		grown, shares = l.add(o, 4, grown, shares)
		grown, shares = l.add(o, 5, grown, shares)
		grown, shares = l.add(o, 6, grown, shares)
		grown += int(o[7] & lengthMask)
		if grown > end {
			break
		}
		// The queue only grows. So the average is nowhere higher than at an end of the
		// octet, nor lower than at an end of its way to the first packet's queue.
		gain := l.octetGain
		if queued == 0 {
			gain = l.gainFromEmpty
		}
		lowest := gain.towards(avg, int64(queued)*l.size)
		next := lowest + l.scale.of(int64(shares))<<(avgShift-shareShift)
		if lowest < l.floor || !l.covers(next) {
			break
		}
		avg, queued = next, grown
	}
	for ; uint(i) < uint(len(lengths)); i++ {
		grown := queued + int(lengths[i]&lengthMask)
		if grown > end {
			break
		}
		next := l.weight.unlessEmpty(queued).towards(avg, int64(queued)*l.size)
		if !l.covers(next) {
			break
		}
		avg, queued = next, grown
	}
	l.spend(r, avg, queued-start)
	return i, queued
}

// unlessEmpty returns f, or 0 at an empty queue.
func (f fraction) unlessEmpty(queued int) fraction { return f & fraction(-queued>>63) }

// spend records that some length has passed, and has moved the average.
func (l *lease) spend(r *RED, avg int64, length int) {
	l.credit -= length
	r.avg, r.count = avg, r.count+int64(length)*l.counts>>(avgShift-gapShift)
}

// add takes packet i of an octet into the queue and into Σ length*share.
func (u *unit) add(o *[octet]uint64, i, queued int, shares uint64) (int, uint64) {
	length := o[i] & lengthMask
	return queued + int(length), shares + length*u.shares[i]
}
