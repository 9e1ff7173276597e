package qdisc

import (
	"time"

	"github.com/weir-router/weir/aqm"
)

// mostTins counts best effort, which is tin 0 and takes the DSCPs that no other does.
const mostTins = 1 << tinBits

// tinClass describes a tin: it has priority up to rate/divisor, and takes some DSCPs.
type tinClass struct {
	divisor aqm.Rate
	dscps   []uint8
}

// tinClasses gives the other tins of each mode as Linux has them, from the lowest priority
// to the highest.
var tinClasses = map[aqm.Diffserv][]tinClass{
	aqm.Diffserv3: {
		{16, []uint8{1, 8}},             // bulk: LE, CS1
		{4, []uint8{4, 44, 46, 48, 56}}, // voice: TOS4, VA, EF, CS6, CS7
	},
	aqm.Diffserv4: {
		{16, []uint8{1, 8}},
		{2, []uint8{4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38}}, // video: TOS4, CS2, AF2x, CS3, AF3x, AF4x
		{4, []uint8{32, 40, 44, 46, 48, 56}},                        // voice: CS4, CS5, VA, EF, CS6, CS7
	},
}

// nextTin returns the tin to serve in a leaf that has packets. Each has a clock that its
// packets move on at the tin's rate. The highest tin whose clock is not ahead of the time is
// served, or else best effort, or else the one that is least ahead. So a tin has priority up
// to its rate, and beyond that gets what is left.
func (l *Leaves) nextTin(id LeafID, p *Profile) (best uint8) {
	found, latest := l.tins[0][id].packets > 0, l.view.Now
	for tin := uint8(1); tin < p.tins; tin++ {
		if clock := l.extras[id].tinClocks[tin-1]; l.tins[tin][id].packets > 0 && (!found || clock <= latest) {
			best, found, latest = tin, true, max(clock, l.view.Now)
		}
	}
	return best
}

// chargeTin moves a tin's clock on by the time that a packet took at its rate. A tin that is
// over its rate is never more than a packet ahead, so what it took of an idle link is not
// held against it.
func (l *Leaves) chargeTin(id LeafID, q *Leaf, p *Profile, tin uint8, cost int) {
	clock, took := &l.extras[id].tinClocks[tin-1], time.Duration(float32(cost)*p.timePerByte[tin]/q.Share)
	if *clock < l.view.Now {
		*clock += took
	} else {
		*clock = max(*clock, l.view.Now+took)
	}
}

// fullestTin returns the tin that has the most of a leaf's packets.
func (l *Leaves) fullestTin(id LeafID, q *Leaf, p *Profile) *tin {
	fullest := &l.tins[0][id]
	for tin := uint8(1); tin < p.tins && 2*fullest.packets < q.packets; tin++ {
		if t := &l.tins[tin][id]; t.packets > fullest.packets {
			fullest = t
		}
	}
	return fullest
}
