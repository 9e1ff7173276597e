package decision

// Where drops are many, as in the papers' overloads, it pays to treat all packets
// alike. But each verdict waits for the one before it, by way of the queue, the
// average and the table. decideBatched loosens that chain:
//
//  1. Four packets, a quad, share the average that they find, and so one cell.
//  2. That average allows for the drops up to lag quads back, and supposes that
//     the quads since then fared like that one. So lag quads are under way at
//     once, and all that stays serial is a comparison and a conditional move.
//  3. The average is then computed from the verdicts as they fell, so the error
//     of step 2 does not outlive the batch.
//
// The work is the same wherever the average lies, on the curve or off it.
const (
	quadSize = 4
	quads    = MaxBatch / quadSize
	lag      = 3

	// minBatched is about the batch size from which decideBatched is the faster.
	minBatched = 8

	// maxBatchedWeight keeps the error of step 2 under half a packet.
	maxBatchedWeight = 1.0 / 256

	// A quad's gain has gainShift fraction bits, and the distance that it
	// multiplies as many fewer.
	gainShift = 31
)

// quad is what the batch loop knows of four packets.
type quad struct {
	gain, growth int64  // the mean of the four packets' steps, if all are accepted
	below        uint64 // the position of a reset that leaves the count at -1
	dropSlope    int64  // the fall in the average, per quad, from the drops lag quads before
}

// workspace is what the batch loop works in. It holds no pointer, so the
// allocator aligns it to a cache line.
type workspace struct {
	dropThresholds
	quads [quads + lag]quad
	// dropSlopes gives a quad's dropSlope from the mask of its drops.
	dropSlopes [1 << quadSize]int64
}

func newWorkspace(e *ewma, random *Random) *workspace {
	w := new(workspace)
	w.seed(random)
	for i := range MaxBatch {
		q, s := &w.quads[i/quadSize], e.after[i+1]
		q.gain += int64(s.gain>>(64-gainShift)) / quadSize
		q.growth += s.growth / quadSize
		q.below = w.positions[i] + 1<<gapShift
	}
	// k arrivals after a drop the average is lower by G(k), which over a batch is
	// nearly a straight line. This is its chord to halfway: 4 * G(32)/32 per quad.
	slope := e.after[MaxBatch/2].gain.of(quadSize<<avgShift) / (MaxBatch / 2)
	for drops := range w.dropSlopes {
		w.dropSlopes[drops] = -slope * int64(Mask(drops).Count())
	}
	return w
}

// decideBatched decides a batch that finds a queue, and has room in it.
// allAccepted is the average after the batch if none is dropped.
//
//go:noinline
func (d *Decider) decideBatched(r *RED, n int, queue, allAccepted int64, ect Mask) Verdicts {
	w, used, spare := d.workspace, int(uint(n+quadSize-1)/quadSize), uint(MaxBatch-n)&63
	for i := n; i < used*quadSize; i++ {
		w.thresholds[i&(MaxBatch-1)] = absent
	}
	w.quads[0].dropSlope, w.quads[1].dropSlope, w.quads[2].dropSlope = r.dropSlope, r.dropSlope, r.dropSlope
	var resets, forced Mask
	// count = position - last, and the batch starts at position 0.
	distance, last := (queue<<avgShift-r.avg)>>gainShift, origin-uint64(r.count)
	switch d.loop {
	case avx512:
		resets, forced, last = batchLoopAVX512(w, d.table, used, r.avg, distance, last, ect, d.wait)
	case avx2:
		resets, forced, last = batchLoopAVX2(w, d.table, used, r.avg, distance, last, ect, d.wait)
	default:
		resets, forced, last = batchLoopGo(w, d.table, used, r.avg, distance, last, ect, d.wait)
	}
	r.dropSlope = w.quads[(used-1)&(quads-1)+lag].dropSlope
	r.count = min(max(int64(n)<<gapShift-int64(last-origin), -onePacket), maxCount)

	// The loop leaves the last quad in the top bits, and forgone wants the last packet there.
	resets, forced = resets<<(spare%quadSize), forced<<(spare%quadSize)
	drops, g := resets&^(ect<<spare)|forced, &d.ewma.forgone
	hits := (resets &^ forced) >> spare
	// avg = allAccepted - Σ G(arrivals after the packet), over the dropped packets
	r.avg = allAccepted - (g[0][byte(drops)] + g[1][byte(drops>>8)] + g[2][byte(drops>>16)] + g[3][byte(drops>>24)]) -
		(g[4][byte(drops>>32)] + g[5][byte(drops>>40)] + g[6][byte(drops>>48)] + g[7][byte(drops>>56)])
	return Verdicts{Early: hits &^ ect, Forced: forced >> spare, Marked: hits & ect}
}
