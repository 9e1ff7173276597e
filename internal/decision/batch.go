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
	if q.Packets == 0 || q.Packets+len(lengths) > r.limit || q.Bytes > r.mostBytes {
		return r.decideEach(q, now, lengths, 0, false)
	}
	if n := r.accept(q, lengths); n < len(lengths) {
		return r.decideEach(q, now, lengths, n, true)
	}
	return true
}

// accept is the loop that nearly all packets take. It accepts packets up to the first
// that is hit, and returns how many. The average has then moved for that one too, and the
// count has not. The queue must not be empty, and must have room for them all.
//
// Its one branch is the hit. The curve's ends are cells of the table like any other.
func (r *RED) accept(q *Ring, lengths Lengths) int {
	t, avg, count, random := r.table, q.avg, q.count, q.Random
	queue, i := r.measure(q.Packets, q.Bytes), 0
	for ; i < len(lengths); i++ {
		length := int64(lengths[i] & lengthMask)
		avg = r.weight.towards(avg, queue)
		size := r.sizeOf(length)
		if hit(t.gap(avg), r.wait, count, size>>(avgShift-gapShift), random.step()) {
			break
		}
		count = t.counted(avg, count+size>>(avgShift-gapShift))
		queue += size
		q.Bytes += int(length)
	}
	q.avg, q.count, q.Random = avg, count, random
	q.Packets += i
	return i
}

// decideEach decides a batch from packet i on, and takes the loop again wherever it can.
// wasHit says that the loop has just stopped at that packet.
func (r *RED) decideEach(q *Ring, now time.Duration, lengths Lengths, i int, wasHit bool) (allPass bool) {
	var v Verdicts
	for i < len(lengths) {
		packet, length := Mask(1)<<(i&63), int(lengths[i]&lengthMask)
		verdict := r.table.verdictOfHit(&q.REDState)
		if wasHit {
			q.count = 0
		} else {
			r.average(&q.REDState, now, q.Packets == 0, r.weight, r.measure(q.Packets, q.Bytes))
			verdict = r.judge(r.table, &q.REDState, length, &q.Random)
		}
		switch {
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
		i, wasHit = i+1, false
		if end := min(len(lengths), i+r.limit-q.Packets); q.Packets > 0 && i < end && q.Bytes <= r.mostBytes {
			i += r.accept(q, lengths[i:end])
			wasHit = i < end
		}
	}
	q.Verdicts = v
	return v == Verdicts{}
}
