package aqm

// In walk each verdict waits for the one before it, by way of the queue, the
// average and the table. project loosens that chain:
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

	// minProjected is about where projecting beats walking.
	minProjected = 8

	// maxProjectedWeight keeps the error of step 2 under half a packet.
	maxProjectedWeight = 1.0 / 256

	// A pull has pullShift fraction bits, and the distance that it multiplies as many fewer.
	pullShift = 31
)

// quad is the mean step to a quad's averages if every packet is accepted, and
// the bend that the drops lag quads before it put in that course.
type quad struct {
	pull, growth int64
	below        uint64 // the place of a reset that leaves the count at -1
	bend         int64
}

// forecast is what a projection works from. It holds no pointer, so the
// allocator aligns it to a cache line.
type forecast struct {
	dice
	quads [quads + lag]quad
	// bends is how the drops in a quad change the average's step from quad to quad.
	bends [1 << quadSize]int64
}

func newForecast(r *recurrence, random *wyrand) *forecast {
	f := new(forecast)
	f.seed(random)
	for i := range MaxBatch {
		q, s := &f.quads[i/quadSize], r.after[i+1]
		q.pull += int64(s.pull>>(64-pullShift)) / quadSize
		q.growth += s.growth / quadSize
		q.below = f.places[i] + 1<<gapShift
	}
	// A drop's effect is nearly a straight line over a batch; this is its chord to halfway.
	slope := r.after[MaxBatch/2].pull.of(quadSize<<avgShift) / (MaxBatch / 2)
	for drops := range f.bends {
		f.bends[drops] = -slope * int64(Mask(drops).Count())
	}
	return f
}

// project decides a batch that finds a queue, and has room in it. allAccepted is
// the average after the batch if none is dropped.
//
//go:noinline
func (r *RED) project(n int, queue, allAccepted int64, ect Mask) Verdicts {
	f, used, spare := r.forecast, int(uint(n+quadSize-1)/quadSize), uint(MaxBatch-n)&63
	for i := n; i < used*quadSize; i++ {
		f.bars[i&(MaxBatch-1)] = absent
	}
	var resets, forced Mask
	distance, last := (queue<<avgShift-r.avg)>>pullShift, origin-uint64(r.count)<<gapShift
	switch widest {
	case avx512:
		resets, forced, last = judgeAVX512(f, r.table, used, r.avg, distance, last, ect, r.wait)
	case avx2:
		resets, forced, last = judgeAVX2(f, r.table, used, r.avg, distance, last, ect, r.wait)
	default:
		resets, forced, last = judgeGo(f, r.table, used, r.avg, distance, last, ect, r.wait)
	}

	bend := f.quads[(used-1)&(quads-1)+lag].bend
	f.quads[0].bend, f.quads[1].bend, f.quads[2].bend = bend, bend, bend
	r.count = min(max(int64(n)-int64(last-origin)>>gapShift, -1), maxCount)

	// The kernel leaves the last quad in the top bits, and forgone wants the last packet there.
	resets, forced = resets<<(spare%quadSize), forced<<(spare%quadSize)
	d, g := resets&^(ect<<spare)|forced, &r.forgone
	hits := (resets &^ forced) >> spare
	r.avg = allAccepted - (g[0][byte(d)] + g[1][byte(d>>8)] + g[2][byte(d>>16)] + g[3][byte(d>>24)]) -
		(g[4][byte(d>>32)] + g[5][byte(d>>40)] + g[6][byte(d>>48)] + g[7][byte(d>>56)])
	return Verdicts{Early: hits &^ ect, Forced: forced >> spare, Marked: hits & ect}
}
