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
// For a steady p that makes the place of the next drop uniform over what remains of
// a window, which ends at a count of gap - 1 or 2 gap - 1. So one random number
// places it, and a fresh one may be drawn at any packet.
//
// p is not steady, so a candidate is placed in a window that is no longer than any
// of the true ones, and is then hit with the ratio of its true chance to the chance
// that it had of being the candidate. This is thinning (Lewis and Shedler,
// "Simulation of nonhomogeneous Poisson processes by thinning"), and it is exact.
//
// Counts, sizes and windows have gapShift fraction bits.
const onePacket = 1 << gapShift

// place returns a uniform share of what remains of a window. The low bit set here
// keeps a gap of never from coming to less than a packet.
func place(remaining int64, draw uint64) int64 {
	return fraction(draw | 1<<32).of(remaining)
}

// hit reports whether a candidate is hit. bound is what remained of the window that
// chose it, or 0 if it was certain to be looked at. wait is all ones or 0.
func hit(gap, wait, count, size, bound int64, draw uint64) bool {
	remaining := max(gap+gap&wait-onePacket-count, onePacket, size)
	return (place(remaining, draw)-max(bound, size))&^((count+onePacket-gap)&wait) < 0
}

// positive is max(v, 0). The compiler makes a branch of max wherever the result
// leads to an address, as here it does by way of the average.
func positive(v int64) int64 { return v &^ (v >> 63) }

// maxCount keeps the count far below a gap of never.
const maxCount = 1 << 40 << gapShift

// Random is Wang Yi's wyrand generator: an addition on the critical path and one
// multiplication off it. Any value is a seed.
type Random uint64

func (r *Random) next() uint64 {
	*r += 0xa0761d6478bd642f
	high, low := bits.Mul64(uint64(*r), uint64(*r)^0xe7037ed1a0b428db)
	return high ^ low
}

// Below returns a number from 0 to n-1.
func (r *Random) Below(n int) int {
	high, _ := bits.Mul64(r.next(), uint64(n))
	return int(high)
}
