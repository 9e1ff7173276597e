package aqm

import "math/bits"

// kernel is a form of judgeGo. A processor that runs one runs those before it.
type kernel uint8

const (
	plainGo kernel = iota
	avx2
	avx512
)

// Kernel names the code that decides batches on this processor: "avx512",
// "avx2" or "go". All give the same verdicts for a seed.
func Kernel() string { return [...]string{"go", "avx2", "avx512"}[widest] }

// judgeGo is the twin of judge_amd64.s. distance is from the average to the
// queue, last is the place at which the count was last reset, and wait is all
// ones or 0. It returns the packets that reset the count, by being hit or
// forced; those that were forced; and the new last.
//
//go:noinline
func judgeGo(f *forecast, t *Table, used int, avg, distance int64, last uint64, ect Mask, wait int64) (resets, forced Mask, _ uint64) {
	// This start undoes the three bends that come from the batch before.
	turn := -lag * f.quads[0].bend
	avg += turn
	for g := range used {
		g &= quads - 1
		q := &f.quads[g]
		avg += turn + lag*q.bend
		turn += q.bend
		found := avg + q.pull*distance + q.growth + lag*q.bend

		before, past := (found-t.base)>>63, (t.upper-1-found)>>63
		gap := t.gap(found)&^(before|past) | never&before | always&past
		for i := range quadSize {
			place := f.places[g*quadSize+i]
			bar := f.bars[g*quadSize+i] - uint64(gap)
			_, early := bits.Sub64(place+1, bar, 0)
			bar ^= (bar ^ (place + 1)) & -early & uint64(wait)
			_, reset := bits.Sub64(last, bar-uint64(gap&wait), 0)
			last ^= (last ^ place) & -reset
			resets = resets>>1 | Mask(reset)<<63
		}
		last ^= (last ^ q.below) & uint64((found-t.minTh)>>63)
		forced = forced>>quadSize | Mask(past)<<(64-quadSize)
		f.quads[g+lag].bend = f.bends[resets>>(64-quadSize)&(^ect|Mask(past))]
		ect >>= quadSize
	}
	for i := range (used*quadSize + lanes - 1) &^ (lanes - 1) {
		f.roll(i & (MaxBatch - 1))
	}
	return resets, forced, last
}
