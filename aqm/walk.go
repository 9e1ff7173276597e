package aqm

import "math/bits"

// walk decides a batch exactly, a packet at a time. Each condition is a word of
// all ones or all zeros, made by spreading a sign bit, and is applied by
// masking. The loop's own test is the only branch.
//
//go:noinline
func (r *RED) walk(n int, queue int64, ect Mask) Verdicts {
	var hits, forced, full uint64
	t, avg, count, random := r.table, r.avg, r.count, r.random
	markable := uint64(ect)
	for range n {
		avg += r.weight.of(queue<<avgShift-avg) & (-queue >> 63)
		below := (avg - t.minTh) >> 63
		inRange := (avg - t.upper) >> 63

		hold, top := window(t.gap(avg), r.wait)
		hit := (spared(hold, top, count, random.next()) - 1) >> 63 & inRange &^ below
		count = (count+1)&inRange&^hit | below

		passes := inRange &^ (hit & (int64(markable&1) - 1))
		room := (queue - r.limit) >> 63
		queue -= passes & room

		markable >>= 1
		hits = hits<<1 | uint64(hit)&1
		forced = forced<<1 | uint64(^inRange)&1
		full = full<<1 | uint64(passes&^room)&1
	}
	r.avg, r.count, r.random = avg, min(count, maxCount), random

	// The masks were filled from the low end, so the first packet is highest.
	spare := uint(MaxBatch-n) & 63
	hit, overflow := Mask(bits.Reverse64(hits)>>spare), Mask(bits.Reverse64(full)>>spare)
	return Verdicts{
		Early:    hit &^ ect,
		Forced:   Mask(bits.Reverse64(forced) >> spare),
		Overflow: overflow,
		Marked:   hit & ect &^ overflow,
	}
}
