package decision

// DecideBytes gives the verdicts on a batch that AcceptBytes has declined. The
// limit stays in packets.
func (d *Decider) DecideBytes(r *RED, b Batch, queued int, lengths Lengths) Verdicts {
	return d.decideRuns(&d.inBytes, r, b, queued, lengths)
}

// cursor is a place in a batch, and what the packets before it have done.
type cursor struct {
	next            int // the packet's index
	packets, queued int // the queue that it finds
	ect             Mask
	Verdicts
}

// decideRuns decides a batch that accept has declined. One that was too long for it
// is offered again, a run at a time.
func (d *Decider) decideRuns(u *unit, r *RED, b Batch, queued int, lengths Lengths) Verdicts {
	c := cursor{packets: b.Queue, queued: queued, ect: b.ECT & d.ecn}
	for c.next < len(lengths) {
		run := lengths[c.next:min(c.next+d.maxRun, len(lengths))]
		if len(run) < len(lengths) {
			if total, ok := d.accept(u, r, b.Now, c.packets, c.queued, run); ok {
				c.next, c.packets, c.queued = c.next+len(run), c.packets+len(run), c.queued+total
				continue
			}
		}
		if queue := u.measure(c.queued); min(r.avg, queue) >= d.table.upper {
			r.avg, r.count = d.ewma.after[len(run)&(2*MaxBatch-1)].gain.towards(r.avg, queue), 0
			c.Forced |= firstPackets(len(run)) << (c.next & 63)
			c.next += len(run)
			continue
		}
		d.walk(u, r, &c, run)
	}
	return c.Verdicts
}

func (u *unit) measure(queued int) int64 { return int64(min(queued, u.maxQueue)) * u.size }

// walk decides a run by thinning. The bound in d.window places a candidate, the
// packets before it pass, and it alone is looked at exactly.
func (d *Decider) walk(u *unit, r *RED, c *cursor, run Lengths) {
	for len(run) > 0 {
		remaining := positive(d.window - r.count)
		if ahead := place(remaining, d.random.next()); ahead > 0 {
			passed, total := d.pass(u, r, c.queued, ahead, run)
			c.next, c.packets, c.queued = c.next+passed, c.packets+passed, c.queued+total
			if passed == len(run) {
				return
			}
			run, remaining = run[passed:], remaining-int64(total)*u.size>>(avgShift-gapShift)
		}
		d.decideCandidate(u, r, c, int(min(run[0]&lengthMask, maxLength)), remaining)
		c.next, run = c.next+1, run[1:]
	}
}

// pass accepts the packets that fit in ahead, and returns their number and length.
// accept has seen that they are within the limit and the fixed point.
//
//go:noinline
func (d *Decider) pass(u *unit, r *RED, queued int, ahead int64, run Lengths) (passed, total int) {
	weight, minTh, avg, size := d.ewma.weight, d.table.minTh, r.avg, u.size
	ahead = min(ahead, 2*maxTotal/minMeanPacket<<gapShift) << (avgShift - gapShift)
	start := int64(queued) * size
	// The count is the queue less counted, so that only a reset has to touch it.
	queue, end, counted := start, start+ahead, int64(noReset)
	for ; passed < len(run); passed++ {
		length := int64(run[passed] & lengthMask)
		grown := queue + length*size
		if grown >= end {
			break
		}
		if queue > 0 {
			avg = weight.towards(avg, queue)
		}
		queue, total = grown, total+int(length)
		if avg < minTh {
			counted = queue
		}
	}
	if counted != noReset {
		start, r.count = counted, -onePacket
	}
	r.avg, r.count = avg, min(r.count+(queue-start)>>(avgShift-gapShift), maxCount)
	return passed, total
}

const (
	noReset       = -1
	minMeanPacket = 20
)

// decideCandidate decides the packet at c. remaining is what was left of the window
// by which it was chosen.
func (d *Decider) decideCandidate(u *unit, r *RED, c *cursor, length int, remaining int64) {
	if c.packets > 0 {
		r.avg = d.ewma.weight.towards(r.avg, u.measure(c.queued))
	} else {
		d.window = shut // the bound supposed that the next packet samples the queue
	}
	t, packet, size := d.table, Mask(1)<<(c.next&63), int64(length)*u.size>>(avgShift-gapShift)
	var marked Mask
	switch {
	case r.avg < t.minTh:
		r.count = -onePacket
	case r.avg >= t.upper:
		r.count = 0
		c.Forced |= packet
		return
	case hit(t.gap(r.avg), d.wait, r.count, size, remaining, d.random.next()):
		r.count, marked = 0, packet&c.ect
		if marked == 0 {
			c.Early |= packet
			return
		}
	default:
		r.count = min(r.count+size, maxCount)
	}
	if c.packets >= d.limit {
		c.Overflow |= packet
		return
	}
	c.Marked |= marked
	c.packets, c.queued = c.packets+1, c.queued+length
}
