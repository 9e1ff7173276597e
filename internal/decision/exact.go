package decision

import "math/bits"

// decideExact decides a batch a packet at a time. Each condition is a word of
// all ones or all zeros, made by spreading a sign bit, and is applied by
// masking. The loop's own test is the only branch.
//
//go:noinline
func (d *Decider) decideExact(r *RED, n int, queue int64, ect Mask) Verdicts {
	var hits, forced, full uint64
	t, weight, avg, count, random := d.table, d.ewma.weight, r.avg, r.count, d.random
	markable := uint64(ect)
	for range n {
		// if queue > 0 { avg += weight * (queue - avg) }
		avg += weight.of(queue<<avgShift-avg) & (-queue >> 63)
		below := (avg - t.minTh) >> 63
		inRange := (avg - t.upper) >> 63

		hold, top := window(t.gap(avg), d.wait)
		hit := (spared(hold, top, count, random.next()) - 1) >> 63 & inRange &^ below
		// count = below ? -1 : hit or forced ? 0 : count + 1
		count = (count+1)&inRange&^hit | below

		// if passes && queue < limit { queue++ }
		passes := inRange &^ (hit & (int64(markable&1) - 1))
		room := (queue - d.limit) >> 63
		queue -= passes & room

		markable >>= 1
		hits = hits<<1 | uint64(hit)&1
		forced = forced<<1 | uint64(^inRange)&1
		full = full<<1 | uint64(passes&^room)&1
	}
	r.avg, r.count, d.random = avg, min(count, maxCount), random
	return verdictsOf(n, hits, forced, full, ect)
}

// verdictsOf takes masks that were filled from the low end, so that the first
// packet is highest.
func verdictsOf(n int, hits, forced, full uint64, ect Mask) Verdicts {
	spare := uint(MaxBatch-n) & 63
	hit, overflow := Mask(bits.Reverse64(hits)>>spare), Mask(bits.Reverse64(full)>>spare)
	return Verdicts{
		Early:    hit &^ ect,
		Forced:   Mask(bits.Reverse64(forced) >> spare),
		Overflow: overflow,
		Marked:   hit & ect &^ overflow,
	}
}
