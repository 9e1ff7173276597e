package aqm

import "math/bits"

// In walk each verdict waits for the one before it, by way of the queue, the
// average and the table. project breaks that chain for a batch whose average
// stays on a gradual part of the curve:
//
//  1. It cuts the batch into groups and projects each group's mean average,
//     supposing that the recent share of packets is accepted.
//  2. For each group's p it draws the pattern of drops that follows a first
//     drop. The patterns depend on nothing else, so they are drawn in vectors.
//  3. It places each group's first drop from the count that the group before
//     left. This is all that stays serial.
//  4. It computes the average from the verdicts as they fell, so the error of
//     step 1 does not outlive the batch.
const (
	groups    = 4
	groupSize = MaxBatch / groups

	// minProjected is about where projecting, whose cost is fixed, beats walking.
	minProjected = 8

	keptShift = 12
)

// gradual reports whether p changes little enough across a batch for a group
// to share one value: by at most a half, or staying below 2^-20.
func gradual(a, b int64) bool {
	small, large := min(a, b), max(a, b)
	return large-small <= small>>1 || small >= 1<<(20+gapShift)
}

// share[n] is 2^16/n, which turns a division by a batch's size into a product.
var share = func() (s [2 * MaxBatch]int32) {
	for n := 1; n <= MaxBatch; n++ {
		s[n] = int32(1 << 16 / n)
	}
	return s
}()

// project returns the packets to drop or mark. allAccepted is the average after
// the batch if none is dropped.
//
//go:noinline
func (r *RED) project(n int, queue, allAccepted int64, ect Mask) Mask {
	t, mean := r.table, &r.mean[n&(2*MaxBatch-1)]
	distance := queue<<avgShift - r.avg
	gap0 := t.gap(r.avg + mean[0].by(distance, r.kept))
	gap1 := t.gap(r.avg + mean[1].by(distance, r.kept))
	gap2 := t.gap(r.avg + mean[2].by(distance, r.kept))
	gap3 := t.gap(r.avg + mean[3].by(distance, r.kept))

	patterns := drawPatterns(&r.lanes, gap0, gap1, gap2, gap3, r.wait)

	hold, top := window(gap0, r.wait)
	hits0, count := place(patterns, spared(hold, top, r.count, r.random.next()), r.count)
	hold, top = window(gap1, r.wait)
	hits1, count := place(patterns>>groupSize, spared(hold, top, count, r.random.next()), count)
	hold, top = window(gap2, r.wait)
	hits2, count := place(patterns>>(2*groupSize), spared(hold, top, count, r.random.next()), count)
	hold, top = window(gap3, r.wait)
	hits3, _ := place(patterns>>(3*groupSize), spared(hold, top, count, r.random.next()), count)

	// Moving the batch's last packet to the top bit also sheds the bits past it.
	spare := uint(MaxBatch-n) & 63
	hits := (hits0 | hits1<<groupSize | hits2<<(2*groupSize) | hits3<<(3*groupSize)) << spare
	since := int64(bits.LeadingZeros64(hits))
	none := -(since >> 6)
	r.count = min(since&^none|(r.count+int64(n))&none, maxCount)

	d, f := hits&^(uint64(ect)<<spare), &r.forgone
	r.avg = allAccepted - (f[0][byte(d)] + f[1][byte(d>>8)] + f[2][byte(d>>16)] + f[3][byte(d>>24)]) -
		(f[4][byte(d>>32)] + f[5][byte(d>>40)] + f[6][byte(d>>48)] + f[7][byte(d>>56)])

	accepted := (int64(n) - ones(d)) * int64(share[n&(2*MaxBatch-1)]) >> (16 - keptShift)
	r.kept += (accepted - r.kept) >> 1
	return Mask(hits >> spare)
}

// by returns how far the average moves when the share kept is accepted.
func (s *step) by(distance, kept int64) int64 {
	return s.pull.of(distance) + s.growth>>keptShift*kept
}

// place starts a group's pattern after the spared packets, and returns the
// group's hits and the count at its end.
func place(pattern uint64, spared, count int64) (uint64, int64) {
	hits := uint16(pattern << (uint(groupSize-positive(groupSize-spared)) & 63))
	return uint64(hits), int64(bits.LeadingZeros16(hits)) + count&((groupSize-1-spared)>>63)
}

// ones is bits.OnesCount64 without its run-time test for the instruction.
func ones(x uint64) int64 {
	x -= x >> 1 & 0x5555555555555555
	x = x&0x3333333333333333 + x>>2&0x3333333333333333
	return int64((x + x>>4) & 0x0f0f0f0f0f0f0f0f * 0x0101010101010101 >> 56)
}
