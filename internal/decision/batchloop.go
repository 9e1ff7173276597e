package decision

import "math/bits"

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
	for g := range used {
		g &= quads - 1
		q := &w.quads[g]
		avg += slope + lag*q.dropSlope
		slope += q.dropSlope
		found := avg + q.gain*distance + q.growth + lag*q.dropSlope

		// gap = found < base ? never : found >= upper ? always : 1/p(found)
		before, past := (found-t.base)>>63, (t.upper-1-found)>>63
		gap := t.gap(found)&^(before|past) | never&before | always&past
		for i := range quadSize {
			position := w.positions[g*quadSize+i]
			// uniform: reset = last < threshold - gap
			// wait:    reset = last < min(threshold - gap, position + 1) - gap
			bound := w.thresholds[g*quadSize+i] - uint64(gap)
			_, over := bits.Sub64(position+1, bound, 0)
			bound ^= (bound ^ (position + 1)) & -over & uint64(wait)
			_, reset := bits.Sub64(last, bound-uint64(gap&wait), 0)
			// last = reset ? position : last
			last ^= (last ^ position) & -reset
			resets = resets>>1 | Mask(reset)<<63
		}
		// last = found < minTh ? below : last
		last ^= (last ^ q.below) & uint64((found-t.minTh)>>63)
		forced = forced>>quadSize | Mask(past)<<(64-quadSize)
		// A reset is a drop unless the packet is marked.
		w.quads[g+lag].dropSlope = w.dropSlopes[resets>>(64-quadSize)&(^ect|Mask(past))]
		ect >>= quadSize
	}
	for i := range (used*quadSize + lanes - 1) &^ (lanes - 1) {
		w.redraw(i & (MaxBatch - 1))
	}
	return resets, forced, last
}
