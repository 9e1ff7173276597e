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
		d.redraw(i)
	}
}

// redraw draws a new threshold for packet i.
func (d *dropThresholds) redraw(i int) {
	lane := &d.lanes[i&(lanes-1)]
	*lane = uint64(uint32(*lane))*laneMultiplier + *lane>>32
	v, power := uint32(uint16(*lane>>32)), uint32(*lane)|1<<31
	d.thresholds[i] = d.positions[i] + uint64(power&-power)*uint64(1<<gapShift+1+(v*v>>16*cubic>>16+linear)*v>>16)
}
