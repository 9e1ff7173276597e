package decision

// instructionSet names a form of the batch loop. A processor that runs one runs
// those before it.
type instructionSet uint8

const (
	plainGo instructionSet = iota
	avx2
	avx512
)

// InstructionSet names the form of the batch loop that this processor runs.
func InstructionSet() string { return [...]string{"go", "avx2", "avx512"}[widest] }

// batchLoopGo decides used quads; batchloop_amd64.s is its twin. distance is
// queue - avg, last is the position at which the count was last reset, and wait
// is all ones or 0. It returns the packets that reset the count, by being hit or
// forced; those that were forced; and the new last.
//
// The drops in quad k lower the average by s(k) for each later quad. So quad g
// finds the average
//
//	avg + gain(g)*distance + growth(g) + Σ (g-k)*s(k)    over k < g
//
// The loop knows s(k) for k <= g-lag, and stores it as quads[k+lag].dropSlope. It
// keeps that part of the sum in avg, and Σ s(k) in slope. For the two quads since,
// it takes s to be s(g-lag), which adds (2+1)*s(g-lag).
//
//go:noinline
func batchLoopGo(w *workspace, t *Table, used int, avg, distance int64, last uint64, ect Mask, wait int64) (resets, forced Mask, _ uint64) {
	// The first lag dropSlopes come from the batch before. They serve only as the
	// guess, as those drops are in avg already: this start cancels them in the sum.
	slope := -lag * w.quads[0].dropSlope
	avg += slope
	position := uint64(origin)
	for g := range used {
		g &= quads - 1
		q := &w.quads[g]
		avg += slope + lag*q.dropSlope
		slope += q.dropSlope
		found := avg + q.gain*distance + q.growth + lag*q.dropSlope - t.base

		// cell = found < 0 ? -1 : found >= upper ? cells : found >> shift
		past := (t.upper - t.base - 1 - found) >> 63
		cell := (found>>(t.shift&63)|found>>63)&^past | cells&past
		gap := t.cell(cell)
		// uniform: bound = threshold - gap
		// wait:    bound = min(threshold - gap, position + 1) - gap
		thresholds := (*[quadSize]uint64)(w.thresholds[g*quadSize:])
		a, b, c, d := thresholds[0]-gap, thresholds[1]-gap, thresholds[2]-gap, thresholds[3]-gap
		if wait != 0 {
			a, b = min(a, position+1*onePacket+1)-gap, min(b, position+2*onePacket+1)-gap
			c, d = min(c, position+3*onePacket+1)-gap, min(d, position+4*onePacket+1)-gap
		}
		var quad Mask
		last, quad = compare(last, a, position+1*onePacket, quad, 1)
		last, quad = compare(last, b, position+2*onePacket, quad, 2)
		last, quad = compare(last, c, position+3*onePacket, quad, 4)
		last, quad = compare(last, d, position+4*onePacket, quad, 8)
		position += quadSize * onePacket
		last = choose(found+t.base < t.minTh, position+onePacket, last)

		resets = resets>>quadSize | quad<<(64-quadSize)
		forced = forced>>quadSize | Mask(past)<<(64-quadSize)
		// A reset is a drop unless the packet is marked.
		w.quads[g+lag].dropSlope = w.dropSlopes[quad&(^ect|Mask(past))&(1<<quadSize-1)]
		ect >>= quadSize
	}
	w.redraw(used * quadSize)
	return resets, forced, last
}

// compare is the serial part: a packet resets the count if last is below its bound.
// Like choose, it compiles to conditional moves.
func compare(last, bound, position uint64, resets, packet Mask) (uint64, Mask) {
	var reset Mask
	if last < bound {
		reset = 1
	}
	return choose(last < bound, position, last), resets + reset*packet
}

func choose(first bool, a, b uint64) uint64 {
	if first {
		b = a
	}
	return b
}
