package aqm

// A packet at count c is hit with a chance of 1/(gap - c), which is the chance
// that c > gap - 1/u for a uniform u. Wait spacing doubles the gap, and also
// needs c >= gap. The count is the packet's place less that of the last reset.
// So a packet has a bar, its place plus 1/u, that can be drawn beforehand, and
// it is hit if the last reset lies more than the gap before its bar.
type dice struct {
	// Packets take turns at these multiply-with-carry generators, which are chosen
	// because a step is one 32-bit multiplication, which every vector unit has.
	lanes        [lanes]uint64
	places, bars [MaxBatch]uint64
}

const (
	lanes          = 2 * quadSize
	laneMultiplier = 4294883355

	// 1/u is a power of two, which is a draw's lowest set bit, times a number from
	// 1 to 2. That is 1 + v/(2-v) for a uniform v, and the cubic with these
	// coefficients is within 0.3% of it.
	linear, cubic = 35717, 29818

	// Places have gapShift fraction bits. They count from origin, so that taking a
	// gap off leaves no bar negative. A packet with a bar of absent is never hit.
	origin, absent = 3 << 62, 1 << 62
)

func (d *dice) seed(random *wyrand) {
	for i := range d.lanes {
		d.lanes[i] = random.next()>>1 | 1 // neither of the generator's two fixed points
	}
	for i := range d.places {
		d.places[i] = origin + uint64(i+1)<<gapShift
		d.roll(i)
	}
}

// roll draws a new bar for packet i.
func (d *dice) roll(i int) {
	lane := &d.lanes[i&(lanes-1)]
	*lane = uint64(uint32(*lane))*laneMultiplier + *lane>>32
	v, power := uint32(uint16(*lane>>32)), uint32(*lane)|1<<31
	d.bars[i] = d.places[i] + uint64(power&-power)*uint64(1<<gapShift+1+(v*v>>16*cubic>>16+linear)*v>>16)
}
