package qdisc

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/shaper"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// class describes a tin: it has priority up to rate/divisor, and takes some DSCPs.
type class struct {
	divisor aqm.Rate
	dscps   []uint8
}

// classes gives the tins of each mode as Linux has them, from the lowest priority
// to the highest. The first, best effort, takes the DSCPs that no other does.
var classes = map[aqm.Diffserv][]class{
	aqm.Diffserv3: {
		{1, nil},
		{16, []uint8{1, 8}},             // bulk: LE, CS1
		{4, []uint8{4, 44, 46, 48, 56}}, // voice: TOS4, VA, EF, CS6, CS7
	},
	aqm.Diffserv4: {
		{1, nil},
		{16, []uint8{1, 8}},
		{2, []uint8{4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38}}, // video: TOS4, CS2, AF2x, CS3, AF3x, AF4x
		{4, []uint8{32, 40, 44, 46, 48, 56}},                        // voice: CS4, CS5, VA, EF, CS6, CS7
	},
}

// tins is CAKE's priority scheme, over children of any discipline. Each tin has a
// clock that its packets move on at the tin's rate. The highest tin whose clock is
// not ahead of the time is served, or else the one that is least ahead. So a tin
// has priority up to its rate, and beyond that gets what is left.
type tins struct {
	_       cacheline.Pad
	env     *Env
	tins    []tin
	byDSCP  [64]uint8
	limit   int
	packets int
	sorted  [MaxBatch]frame.Frame
	_       cacheline.Pad
}

type tin struct {
	Qdisc
	packets int // the child's Len
	rate    int64
	clock   time.Duration
}

func suitsTins(p aqm.Params) bool {
	return p.Algorithm == aqm.CakeQueue && p.Diffserv != aqm.BestEffort
}

func newCakeTins(env *Env, c Config) Qdisc { return newTins(env, c, classes[c.Diffserv], newFair) }

func newTins(env *Env, c Config, classes []class, newChild func(*Env, Config) Qdisc) Qdisc {
	q := &tins{env: env, limit: c.Limit}
	for i, class := range classes {
		child := c
		child.Rate /= class.divisor
		q.tins = append(q.tins, tin{Qdisc: newChild(env, child), rate: int64(child.Rate)})
		for _, dscp := range class.dscps {
			q.byDSCP[dscp] = uint8(i)
		}
	}
	return q
}

// recount follows every call that may have changed a child's length.
func (q *tins) recount(t *tin) {
	packets := t.Len()
	q.packets, t.packets = q.packets+packets-t.packets, packets
}

func (q *tins) Len() int                      { return q.packets }
func (q *tins) Average(time.Duration) float64 { return float64(q.packets) }
func (q *tins) Depth() packet.Depth           { return max(packet.Offsets, q.tins[0].Depth()) }

func (q *tins) Bytes() (bytes int) {
	for i := range q.tins {
		bytes += q.tins[i].Bytes()
	}
	return bytes
}

// distribute gives each tin its part of frames.
func (q *tins) distribute(now time.Duration, frames []frame.Frame, give func(Qdisc, time.Duration, []frame.Frame)) {
	for i, left := 0, len(frames); left > 0; i++ {
		part := q.sorted[:0]
		for _, f := range frames {
			if int(q.byDSCP[q.env.Memory.Meta(f).TOS>>2]) == i {
				part = append(part, f)
			}
		}
		if len(part) == 0 {
			continue
		}
		t := &q.tins[i]
		if t.packets == 0 { // an idle tin saves up no priority
			t.clock = max(t.clock, now)
		}
		left -= len(part)
		give(t.Qdisc, now, part)
		q.recount(t)
	}
}

func (q *tins) Enqueue(now time.Duration, frames []frame.Frame) {
	most := max(q.limit, q.packets)
	q.distribute(now, frames, Qdisc.Enqueue)
	for q.packets > most {
		q.Trim(now)
	}
}

func (q *tins) Restore(arrived time.Duration, frames []frame.Frame) {
	q.distribute(arrived, frames, Qdisc.Restore)
}

// Trim takes from the tin that holds the most bytes.
func (q *tins) Trim(now time.Duration) {
	fullest := &q.tins[0]
	for i := range q.tins[1:] {
		if t := &q.tins[i+1]; t.packets > 0 && t.Bytes() >= fullest.Bytes() {
			fullest = t
		}
	}
	fullest.Trim(now)
	q.recount(fullest)
}

// next returns the tin to serve, or nil if all are empty.
func (q *tins) next(now time.Duration) (best *tin) {
	for i := range q.tins {
		if t := &q.tins[i]; t.packets > 0 && (best == nil || t.clock <= max(now, best.clock)) {
			best = t
		}
	}
	return best
}

func (q *tins) Dequeue(now time.Duration, out []frame.Frame, tokens *shaper.Bucket) (n, bytes int, arrived time.Duration) {
	for n == 0 && q.packets > 0 {
		t := q.next(now)
		if t.packets < q.packets { // there is a choice, and it is made for each packet
			out = out[:1]
		}
		n, bytes, arrived = t.Dequeue(now, out, tokens)
		q.recount(t)
		for _, f := range out[:n] {
			t.clock = tinClock(t.clock, now, time.Duration(int64(tokens.Cost(f))*8e9/t.rate))
		}
	}
	return n, bytes, arrived
}

// tinClock moves a tin's clock on by the time that a packet took at its rate. A tin that
// is over its rate is never more than a packet ahead, so what it took of an idle link is
// not held against it.
func tinClock(clock, now, took time.Duration) time.Duration {
	if clock < now {
		return clock + took
	}
	return max(clock, now+took)
}

func (q *tins) Remove(out []frame.Frame) (n int, arrived time.Duration) {
	for i := len(q.tins) - 1; i >= 0 && n == 0; i-- {
		n, arrived = q.tins[i].Remove(out)
		q.recount(&q.tins[i])
	}
	return n, arrived
}

func (q *tins) Inherit(now time.Duration, old Qdisc) {
	was, ok := old.(*tins)
	if !ok || was.byDSCP != q.byDSCP {
		return
	}
	for i := range q.tins {
		t, before := &q.tins[i], &was.tins[i]
		t.Inherit(now, before.Qdisc)
		t.clock = now + time.Duration(float64(before.clock-now)*float64(before.rate)/float64(t.rate))
		q.recount(t)
		was.recount(before)
	}
}

func (q *tins) Rank(now time.Duration, busiest *Ranking) {
	for i := range q.tins {
		q.tins[i].Rank(now, busiest)
	}
}
