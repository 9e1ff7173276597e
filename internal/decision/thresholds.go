package decision

// dropThresholds holds a batch's random numbers, drawn before the batch arrives.
//
// With gap = 1/p, a packet at count c is hit with a chance of 1/(gap - c). For a
// uniform u that is the chance that c > gap - 1/u. The count is the packet's
// position in the batch, less the position of the last reset. So:
//
//	threshold = position + 1/u
//	hit       = last < threshold - gap
//
// and the threshold depends on neither the curve nor the queue. Wait spacing
// doubles the gap, and also needs c >= gap.
type dropThresholds struct {
	// Packets take turns at these multiply-with-carry generators, which are chosen
	// because a step is one 32-bit multiplication, which every vector unit has.
	lanes                 [lanes]uint64
	positions, thresholds [MaxBatch]uint64
}

const (
	lanes          = 2 * quadSize
	laneMultiplier = 4294883355

	// 1/u is made without a division. It is a power of two, which is a draw's lowest
	// set bit, times a number from 1 to 2. For a uniform v that number is
	//
	//	1 + v/(2-v)  ≈  1 + v*(linear + cubic*v*v)
	//
	// to within 0.3%. The coefficients have 16 fraction bits.
	linear, cubic = 35717, 29818

	// Positions have gapShift fraction bits. They count from origin, so that no
	// threshold less a gap is negative. A threshold of absent is never hit.
	origin, absent = 3 << 62, 1 << 62
)

func (d *dropThresholds) seed(random *Random) {
	for i := range d.lanes {
		d.lanes[i] = random.next()>>1 | 1 // neither of the generator's two fixed points
	}
	for i := range d.positions {
		d.positions[i] = origin + uint64(i+1)<<gapShift
	}
	d.redraw(MaxBatch)
}

// redraw draws new thresholds for the first n packets, rounded up to a turn of the lanes.
//
//go:noinline
func (d *dropThresholds) redraw(n int) {
	for i := 0; i < n; i += lanes {
		thresholds, position := (*[lanes]uint64)(d.thresholds[i&(MaxBatch-lanes):]), origin+uint64(i)<<gapShift
		thresholds[0] = position + 1*onePacket + inverseDraw(&d.lanes[0])
		thresholds[1] = position + 2*onePacket + inverseDraw(&d.lanes[1])
		thresholds[2] = position + 3*onePacket + inverseDraw(&d.lanes[2])
		thresholds[3] = position + 4*onePacket + inverseDraw(&d.lanes[3])
		thresholds[4] = position + 5*onePacket + inverseDraw(&d.lanes[4])
		thresholds[5] = position + 6*onePacket + inverseDraw(&d.lanes[5])
		thresholds[6] = position + 7*onePacket + inverseDraw(&d.lanes[6])
		thresholds[7] = position + 8*onePacket + inverseDraw(&d.lanes[7])
	}
}

// inverseDraw steps a generator and returns 1/u.
func inverseDraw(lane *uint64) uint64 {
	state := uint64(uint32(*lane))*laneMultiplier + *lane>>32
	*lane = state
	v := uint64(uint16(state >> 32))
	power := state | 1<<31
	return power & -power * (onePacket + 1 + (v*v>>16*cubic>>16+linear)*v>>16)
}
