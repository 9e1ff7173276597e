package sim

import (
	"slices"
	"time"
)

// segment is a sender's record of one that is not yet acknowledged in order.
type segment struct {
	firstSent, sent time.Duration
	transmission    int // the number of its latest
	state           segmentState
	resent          bool
	then            progress // when it was sent
}

type segmentState uint8

const (
	inFlight segmentState = iota
	lost                  // and not yet sent again
	arrived
)

// progress is how far delivery had come. The difference of two gives a rate.
type progress struct {
	delivered int
	at        time.Duration // when the last of those was acknowledged
	sent      time.Duration // and when it was sent
	limited   bool          // the sender was holding back, so the rate says little of the path
}

// report is a segment that arrived out of turn.
type report struct {
	number    int
	duplicate bool
}

// ack is what one ACK told the sender.
type ack struct {
	advanced   int // segments acknowledged in order
	delivered  int // segments newly known to have arrived, in order or not
	lost       int
	duplicates int
	// The first segment had been given up, and has now arrived: its first copy, or a later one.
	falseAlarm, mended bool
	priorInFlight      int
	// The round trips of the oldest and the newest segment that it covers, or 0.
	firstRTT, lastRTT time.Duration
	newest            segment // the last to be sent of those, if timed
	timed             bool
}

// scoreboard knows which segments have arrived and which are lost. Its work for a segment is constant.
type scoreboard struct {
	segments      ring[segment]
	transmissions ring[int] // segments' numbers in the order of sending, from the oldest that may be in flight
	reports       ring[report]
	toResend      []int // in order; some may since have arrived
	sacked, lost  int   // of the segments
	everLost      int
	progress      progress

	// RACK's reference: the latest transmission that is known to have arrived, and its round trip.
	rackTransmission int
	rackRTT          time.Duration
	highest          int // that has arrived
	reordered        bool
}

func (b *scoreboard) inFlight() int { return b.segments.len() - b.sacked - b.lost }

// noteSent records a transmission, of a new segment or an old one.
func (b *scoreboard) noteSent(now time.Duration, number int) {
	if b.segments.len() == 0 {
		b.progress.at, b.progress.sent = now, now
	}
	resent := number < b.segments.end
	if !resent {
		b.segments.push(segment{firstSent: now})
	}
	g := b.segments.at(number)
	if g.state == lost {
		b.lost--
	}
	*g = segment{firstSent: g.firstSent, sent: now, transmission: b.transmissions.end, resent: resent, then: b.progress}
	b.transmissions.push(number)
}

func (b *scoreboard) markLost(number int) {
	if g := b.segments.at(number); g.state == inFlight {
		g.state, b.lost, b.everLost = lost, b.lost+1, b.everLost+1
		i, _ := slices.BinarySearch(b.toResend, number)
		b.toResend = slices.Insert(b.toResend, i, number)
	}
}

// forgiveLosses takes the segments that were thought lost to be still on their way.
func (b *scoreboard) forgiveLosses() {
	b.toResend, b.lost = nil, 0
	var sendings []int
	for i := b.segments.first; i < b.segments.end; i++ {
		if g := b.segments.at(i); g.state == lost {
			g.state = inFlight
			if g.transmission < b.transmissions.first {
				sendings = append(sendings, i)
			}
		}
	}
	for _, i := range sendings { // RACK has passed them, and must see them again
		b.segments.at(i).transmission = b.transmissions.end
		b.transmissions.push(i)
	}
}

// nextLost returns the first segment that waits to be sent again.
func (b *scoreboard) nextLost() (number int, ok bool) {
	for ; len(b.toResend) > 0; b.toResend = b.toResend[1:] {
		if number = b.toResend[0]; number >= b.segments.first && b.segments.at(number).state == lost {
			return number, true
		}
	}
	return 0, false
}

// noteArrived records that a segment has arrived.
func (b *scoreboard) noteArrived(now, leastRTT time.Duration, number int, a *ack) {
	g := b.segments.at(number)
	if g.state == arrived {
		return
	}
	if g.state == lost {
		b.lost--
	}
	g.state = arrived
	b.sacked++
	a.delivered++
	rtt := now - g.sent
	if !g.resent {
		a.firstRTT, a.lastRTT = max(a.firstRTT, rtt), rtt
		b.reordered = b.reordered || number < b.highest
	}
	if g.resent && rtt < leastRTT { // it was an earlier copy that arrived
		return
	}
	if !a.timed || g.transmission > a.newest.transmission {
		a.newest, a.timed = *g, true
	}
	b.rackTransmission, b.rackRTT = max(b.rackTransmission, g.transmission), rtt
}

// read applies an ACK's number and SACK blocks.
func (b *scoreboard) read(now, leastRTT time.Duration, k *packet, a *ack) {
	highest := max(b.highest, k.number-1)
	if k.number > b.segments.first {
		if g := b.segments.at(b.segments.first); g.resent || g.state == lost {
			a.falseAlarm, a.mended = k.stamp == g.firstSent, k.stamp != g.firstSent
		}
	}
	for ; b.segments.first < k.number; b.segments.first++ {
		b.noteArrived(now, leastRTT, b.segments.first, a)
		b.sacked--
		a.advanced++
	}
	for b.reports.first < k.reports {
		if r := b.reports.pop(); r.duplicate {
			a.duplicates++
		} else if r.number >= b.segments.first {
			b.noteArrived(now, leastRTT, r.number, a)
			highest = max(highest, r.number)
		}
	}
	b.highest = highest
}

// oldestInFlight returns the segment that has been in flight for longest.
func (b *scoreboard) oldestInFlight() (number int, g *segment) {
	for t := &b.transmissions; t.len() > 0; t.first++ {
		if number = *t.at(t.first); number >= b.segments.first {
			if g = b.segments.at(number); g.transmission == t.first && g.state == inFlight {
				return number, g
			}
		}
	}
	return 0, nil
}

// detectLosses is RACK: a segment is lost once a later one has arrived and it is late by
// more than an allowance. It returns when the next would be, or 0.
func (b *scoreboard) detectLosses(now, allowance time.Duration) (next time.Duration) {
	for {
		number, g := b.oldestInFlight()
		if g == nil || g.transmission >= b.rackTransmission {
			return 0
		}
		if late := g.sent + b.rackRTT + allowance; late > now {
			return late
		}
		b.markLost(number)
	}
}
