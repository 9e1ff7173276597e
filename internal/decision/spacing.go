package decision

import "math/bits"

// RED raises the chance of a drop with each packet since the last one. For a
// steady p that makes the count at the next drop uniform over a window, so one
// random number places the drop and none is needed for the packets before it.
// With gap = 1/p:
//
//	spacing   chance at count c             the next drop is at a count in
//	uniform   p/(1 - cp)                    (-1, gap - 1]
//	wait      p/(2 - cp), once cp >= 1      (ceil(gap) - 1, 2 gap - 1]
//
// Given that no drop has come by some count, the drop is uniform over the rest
// of the window. So a fresh draw is exact at any packet, also when p changes.

// window returns the ends of that interval: hold in packets, and top with
// gapShift fraction bits. wait is all ones or 0.
func window(gap, wait int64) (hold, top int64) {
	return (gap-1)>>gapShift | ^wait, gap + gap&wait - 1<<gapShift
}

// spared returns how many more packets pass before the next drop.
func spared(hold, top, count int64, draw uint64) int64 {
	held := positive(hold - count)
	// The low bit set here keeps a gap of never from coming to less than a batch.
	ahead, _ := bits.Mul64(draw|1<<26, uint64(positive(top-(count+held)<<gapShift)))
	return held + int64(ahead>>gapShift)
}

// positive is max(v, 0). The compiler makes a branch of max wherever the result
// leads to an address, as here it does by way of the average.
func positive(v int64) int64 { return v &^ (v >> 63) }

// maxCount keeps the count far below a gap of never.
const maxCount = 1 << 40

// Random is Wang Yi's wyrand generator: an addition on the critical path and one
// multiplication off it. Any value is a seed.
type Random uint64

func (r *Random) next() uint64 {
	*r += 0xa0761d6478bd642f
	high, low := bits.Mul64(uint64(*r), uint64(*r)^0xe7037ed1a0b428db)
	return high ^ low
}
