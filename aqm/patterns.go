package aqm

// lanes is eight multiply-with-carry generators (Thomas's MWC64X), chosen
// because a step is one 32-bit multiplication, which every vector unit has.
// Lane g draws the first eight gaps of group g, and lane g+4 the next eight.
type lanes [2 * groups]uint64

const (
	laneMultiplier = 4294883355

	// maxPatternGap keeps a window within 32 bits. At this gap one group in a
	// thousand has a drop, and one drop in two thousand has another behind it.
	maxPatternGap = 1 << (14 + gapShift)
)

func (l *lanes) seed(random *wyrand) {
	for i := range l {
		l[i] = random.next()>>1 | 1 // neither of the generator's two fixed points
	}
}

// patternsGo returns a groupSize-bit pattern for each of four gaps: a drop at
// bit 0, then those that RED's spacing makes after it. It is the twin of the
// vector kernels, which give the same bits.
//
//go:noinline
func patternsGo(l *lanes, gap0, gap1, gap2, gap3, wait int64) (patterns uint64) {
	gaps := [groups]int64{gap0, gap1, gap2, gap3}
	for g := range groups {
		hold, top := window(min(gaps[g], maxPatternGap), wait)
		hold = max(hold, 0)
		least, width := uint64(hold+1), uint64(top-hold<<gapShift)

		a, b := l[g], l[g+groups]
		var atA, atB, bitsA, bitsB uint64
		for range groupSize / 2 {
			a = uint64(uint32(a))*laneMultiplier + a>>32
			b = uint64(uint32(b))*laneMultiplier + b>>32
			atA += least + uint64(uint32(a^a>>32))*width>>(32+gapShift)
			atB += least + uint64(uint32(b^b>>32))*width>>(32+gapShift)
			bitsA |= 1 << atA
			bitsB |= 1 << atB
		}
		l[g], l[g+groups] = a, b
		patterns |= uint64(uint16(1|bitsA|bitsB<<atA)) << (g * groupSize & 63)
	}
	return patterns
}
