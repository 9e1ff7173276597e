package passive

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/subscriber"
)

const (
	// MaxSlots is above every slot.
	MaxSlots = 1 << 23
	pageSize = 1 << 10

	timeUnit = 100 * time.Microsecond // 2^16 of them are longer than probeTimeout

	// The ages at which a round trip is no longer put together with new ones (in ticks), and
	// at which it is no longer shown. The far side's may come from a handshake alone.
	mixFor      = 10 * time.Second >> tickShift
	showNearFor = 30 * time.Second
	showFarFor  = 5 * time.Minute
)

// records has a record for each slot, in pages that never move.
type records [MaxSlots / pageSize]atomic.Pointer[[pageSize]record]

func (all *records) at(slot uint32) *record { return &all[slot/pageSize].Load()[slot%pageSize] }

// Grow makes room for the slots below a number. It must come before the first packet of each.
func (w *Watcher) Grow(slots int) {
	for i := range (slots + pageSize - 1) / pageSize {
		if w.records[i].Load() == nil {
			page := new([pageSize]record)
			for j := range page { // so that the owner takes no page fault
				page[j].turn = 1
			}
			w.records[i].Store(page)
		}
	}
}

// Reset forgets the circuit that had a slot.
func (w *Watcher) Reset(slot uint32) { *w.records.at(slot) = record{} }

// record is what one port has learned of a circuit. It fills a cache line.
type record struct {
	segments, retransmits uint64

	// Segments on the subscriber's side, and the lost ones among them. Both are halved for each turn.
	recent, lost, turn uint32

	roundTrips           [8]uint16 // the last few that ended here, in timeUnit
	count                uint32    // of those since the last pause
	lastTick, promptTick uint32    // of the last, and of the last prompt one plus 1

	echoes, leastEcho uint32 // since the last that counted, and the shortest in microseconds
}

func (r *record) addFate(now time.Duration, lost bool) {
	if turn := turnOf(now); turn != r.turn {
		halvings := min(turn-r.turn, 31)
		r.recent, r.lost, r.turn = r.recent>>halvings, r.lost>>halvings, turn
	}
	if r.recent++; lost {
		r.lost++
	}
}

// An echo waits for its sender's next segment, so it is late by up to the pause before that one.
const (
	shortPause   = 2 * time.Millisecond  // after which it is near enough
	longestPause = 40 * time.Millisecond // after which the sender probably had nothing to say
	echoesPooled = 8                     // between the two, only the shortest of so many counts
)

func (r *record) addEcho(now time.Duration, s sample, pause time.Duration) {
	if !s.valid || pause >= longestPause {
		return
	}
	if micros := uint32(s.time.Microseconds()); r.echoes == 0 || micros < r.leastEcho || pause <= shortPause {
		r.leastEcho = micros
	}
	if r.echoes++; r.echoes == echoesPooled || pause <= shortPause {
		s.time, r.echoes = time.Duration(r.leastEcho)*time.Microsecond, 0
		r.addRoundTrip(now, s)
	}
}

func (r *record) addRoundTrip(now time.Duration, s sample) {
	if !s.valid {
		return
	}
	tick, units := tickOf(now), uint16(max((s.time+timeUnit/2)/timeUnit, 1))
	if s.prompt {
		r.promptTick = tick + 1
	} else if r.promptTick > 0 && tick+1-r.promptTick < uint32(mixFor) && units > r.median() {
		return // it may have a delayed ACK in it, and there are better
	}
	if tick-r.lastTick >= uint32(mixFor) {
		r.count = 0
	}
	r.roundTrips[r.count%uint32(len(r.roundTrips))] = units
	r.count, r.lastTick = r.count+1, tick
}

// median needs at least one round trip.
func (r *record) median() uint16 {
	all := r.roundTrips
	kept := all[:min(r.count, uint32(len(all)))]
	slices.Sort(kept)
	return kept[(len(kept)-1)/2]
}

// Counts is what one port has measured of a circuit, or the sum over several.
type Counts struct {
	Segments, Retransmits uint64 // of TCP with data, since the start, while it was watched

	// Recent segments on the subscriber's side of the router, and how many of them were lost there.
	Recent, Lost uint32

	// RoundTripSum is over Timed circuits. Their round trips end at this port, so they are
	// to the side that its packets come from.
	RoundTripSum time.Duration
	Timed        uint32
}

// Add adds other to c.
func (c *Counts) Add(other *Counts) {
	c.Segments, c.Retransmits, c.Recent, c.Lost = c.Segments+other.Segments, c.Retransmits+other.Retransmits, c.Recent+other.Recent, c.Lost+other.Lost
	c.RoundTripSum, c.Timed = c.RoundTripSum+other.RoundTripSum, c.Timed+other.Timed
}

// RoundTrip returns the mean over the circuits, or 0 if none was timed.
func (c *Counts) RoundTrip() time.Duration { return c.RoundTripSum / time.Duration(max(c.Timed, 1)) }

// Read returns a circuit's counts. Its round trip is the median of the last eight. A nil Watcher has none.
func (w *Watcher) Read(now time.Duration, slot uint32) Counts {
	if w == nil {
		return Counts{}
	}
	r := w.records.at(slot)
	c, showFor := Counts{Segments: r.segments, Retransmits: r.retransmits}, showNearFor
	if now-time.Duration(r.turn)<<turnShift < showNearFor+w.rotation() {
		c.Recent, c.Lost = r.recent, r.lost
	}
	if w.direction == subscriber.Down {
		showFor = showFarFor
	}
	if r.count > 0 && now-time.Duration(r.lastTick)<<tickShift < showFor+w.rotation() {
		c.RoundTripSum, c.Timed = time.Duration(r.median())*timeUnit, 1
	}
	return c
}
