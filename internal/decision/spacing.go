package decision

import "math/bits"

// RED raises the chance of a drop with each packet since the last one. The queue,
// the count and a packet's size are stated in mean packets, and where packets are
// counted every size is 1. With gap = 1/p, a packet of size s at count c before it
// is hit with a chance of
//
//	uniform   s / max(gap - 1 - c, 1)
//	wait      s / max(2 gap - 1 - c, 1), once c + 1 >= gap
//
// Counts, sizes and gaps have gapShift fraction bits.
const onePacket = 1 << gapShift

// hit reports whether a packet is hit. wait is all ones or 0, and draw is uniform. Its
// low bit set here keeps a gap of never from coming to less than a packet.
func hit(gap, wait, count, size int64, draw uint64) bool {
	early := count + onePacket - gap // below 0 until c + 1 >= gap
	remaining := onePacket + positive(gap&wait-early-onePacket)
	return (fraction(draw|1<<32).of(remaining)-size)&^(early&wait)|gap < 0
}

// mayHit is true whenever hit is, for a gap on the curve, and seldom otherwise. It rounds
// what remains down to whole packets, and the draw to 16 bits.
func mayHit(gap, wait, count, size int64, draw uint64) bool {
	return (gap+gap&wait-count-onePacket)>>gapShift*int64(draw>>(64-gapShift)) < size
}

// positive is max(v, 0), of which the compiler may make a branch.
func positive(v int64) int64 { return v &^ (v >> 63) }

// Random is a linear congruential generator with the constants of Knuth's MMIX. Only its
// high bits are good, and every use here takes those.
type Random uint64

// NewRandom returns a generator. Seeds that are close give unrelated numbers.
func NewRandom(seed uint64) Random {
	high, low := bits.Mul64(seed+0xa0761d6478bd642f, seed^0xe7037ed1a0b428db)
	return Random(high ^ low)
}

func (r *Random) step() uint64 {
	*r = *r*6364136223846793005 + 1442695040888963407
	return uint64(*r)
}

// Below returns a number from 0 to n-1.
func (r *Random) Below(n int) int { return int(fraction(r.step()).of(int64(n))) }

// Float64 returns a number from 0 to just under 1.
func (r *Random) Float64() float64 { return float64(r.step()>>11) / (1 << 53) }
