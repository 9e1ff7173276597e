package decision

import (
	"math/bits"
	"time"
	"unsafe"
)

// MaxBatch is the most packets that one decision covers.
const MaxBatch = 64

// Mask has one bit for each packet of a batch; bit 0 is the first to arrive.
type Mask uint64

// Count returns how many packets are in the mask.
func (m Mask) Count() int { return bits.OnesCount64(uint64(m)) }

// firstPackets is the mask of a whole batch of n, for n from 1 to MaxBatch.
func firstPackets(n int) Mask { return ^Mask(0) >> (uint(MaxBatch-n) & 63) }

// Verdicts gives the fate of a batch. A packet is in at most one mask; one that
// is in none joins the queue unchanged.
type Verdicts struct{ Early, Forced, Overflow, Marked Mask }

// Dropped returns the packets that do not join the queue.
func (v Verdicts) Dropped() Mask { return v.Early | v.Forced | v.Overflow }

// TailDrop returns the verdicts on some packets at a queue that has room for so many.
func TailDrop(packets, room int) Verdicts {
	return Verdicts{Overflow: firstPackets(packets) & (^Mask(0) << uint(max(room, 0)))}
}

// Lengths describes a batch: a word for each packet, with its length in the low
// 24 bits. The other bits are ignored.
type Lengths []uint64

const lengthMask = 1<<24 - 1

// LengthsOf views descriptors that have that layout as Lengths.
func LengthsOf[D ~uint64](descriptors []D) Lengths {
	return *(*Lengths)(unsafe.Pointer(&descriptors))
}

// Ring is a single queue that a curve manages a batch at a time. It keeps its own
// length, so that a decision takes few arguments.
type Ring struct {
	REDState
	Random         Random
	Packets, Bytes int  // waiting. A decision adds those that it accepts.
	ECT            Mask // of the batch, the packets that a signal would mark
	Verdicts       Verdicts
}

// Decide decides from 1 to MaxBatch packets that arrive together. It reports whether all
// pass unchanged, and otherwise leaves the verdicts in q. It is Arrive for each packet,
// with the frame's plain settings and a queue that has the link to itself.
func (r *RED) Decide(q *Ring, now time.Duration, lengths Lengths) (allPass bool) {
	n := 0
	switch {
	case !r.hasRoom(q, len(lengths)):
	case q.avg < r.table.minTh:
		n = r.acceptBelowCurve(q, lengths)
	default:
		n = r.acceptOnCurve(q, lengths)
	}
	return n == len(lengths) || r.decideRest(q, now, lengths, n)
}

// hasRoom reports whether a queue that is not empty can take some packets, as the loops need.
func (r *RED) hasRoom(q *Ring, packets int) bool {
	return q.Packets > 0 && q.Packets+packets <= r.limit && q.Bytes <= r.mostBytes
}

// acceptOnCurve is the loop that nearly all packets of a busy queue take. It accepts packets up to
// the first that may be hit, or whose average is off the curve, and returns how many. It leaves
// that one to judge. Its only branches are those that end it.
func (r *RED) acceptOnCurve(q *Ring, lengths Lengths) (n int) {
	t, queue := r.table, int64(q.Packets)*r.perPacket+int64(q.Bytes)*r.perByte
	for ; n < len(lengths); n++ {
		avg, random := r.weight.towards(q.avg, queue), q.Random
		if uint64(avg-t.minTh) >= uint64(t.upper-t.minTh) {
			break
		}
		size := r.sizeOf(int64(lengths[n]))
		if mayHit(t.gapOnCurve(avg), r.wait, q.count, size>>(avgShift-gapShift), random.step()) {
			break
		}
		q.avg, q.Random, q.count, q.Bytes, queue = avg, random, q.count+size>>(avgShift-gapShift), q.Bytes+int(lengths[n]&lengthMask), queue+size
	}
	q.Packets += n
	return n
}

// acceptBelowCurve is acceptOnCurve for an average that stays below min_th, where nothing is hit.
func (r *RED) acceptBelowCurve(q *Ring, lengths Lengths) (n int) {
	avg, random, queue := q.avg, q.Random, int64(q.Packets)*r.perPacket+int64(q.Bytes)*r.perByte
	for ; n < len(lengths); n++ {
		next := r.weight.towards(avg, queue)
		if next >= r.table.minTh {
			break
		}
		random.step()
		avg, q.count, q.Bytes, queue = next, -onePacket, q.Bytes+int(lengths[n]&lengthMask), queue+r.sizeOf(int64(lengths[n]))
	}
	q.avg, q.Random, q.Packets = avg, random, q.Packets+n
	return n
}

// decideRest judges packet i of a batch, and goes back to a loop wherever it can.
func (r *RED) decideRest(q *Ring, now time.Duration, lengths Lengths, i int) (allPass bool) {
	var v Verdicts
	for i < len(lengths) {
		packet, length := Mask(1)<<(i&63), int(lengths[i]&lengthMask)
		r.average(&q.REDState, now, q.Packets == 0, r.weight, r.measure(q.Packets, q.Bytes))
		switch verdict := r.judge(r.table, &q.REDState, length, &q.Random); {
		case verdict == Forced:
			v.Forced |= packet
		case verdict == Signal && packet&q.ECT == 0:
			v.Early |= packet
		case q.Packets >= r.limit:
			v.Overflow |= packet
		case verdict == Signal:
			v.Marked |= packet
			fallthrough
		default:
			q.Packets, q.Bytes = q.Packets+1, q.Bytes+length
		}
		i++
		switch fitting := min(len(lengths)-i, r.limit-q.Packets); {
		case fitting <= 0 || !r.hasRoom(q, fitting):
		case q.avg < r.table.minTh:
			i += r.acceptBelowCurve(q, lengths[i:][:fitting])
		default:
			i += r.acceptOnCurve(q, lengths[i:][:fitting])
		}
	}
	q.Verdicts = v
	return v == Verdicts{}
}
