package decision

// DecideBytes gives the verdicts on a batch, given what Accept returned for it.
// The limit stays in packets.
func (d *Decider) DecideBytes(r *RED, b Batch, accepted, queued int, lengths Lengths) Verdicts {
	return d.decideRest(&d.inBytes, r, &b, accepted, queued, lengths)
}

// decideRest decides a batch from packet i on, at which Accept has stopped. That one is
// decided by the formulas, and Accept goes on from there under a new lease.
func (d *Decider) decideRest(u *unit, r *RED, b *Batch, i, queued int, lengths Lengths) (v Verdicts) {
	if d.lease.mean != u.mean {
		d.lease.unit = *u
		d.lease.revoke()
	}
	if b.Queue+len(lengths) > d.limit {
		d.lease.revoke() // Accept stopped for that, and not for its credit
	}
	packets := b.Queue + i
	for uint(i) < uint(len(lengths)) {
		packet, length := Mask(1)<<(i&63), int(lengths[i]&lengthMask)
		if packets > 0 {
			r.avg = u.weight.towards(r.avg, u.measure(queued))
		} else if r.idleSince != b.Now {
			r.avg, r.idleSince = d.ewma.decayed(r.avg, b.Now-r.idleSince), b.Now
		}
		verdict := d.decideExact(r, length)
		i++
		switch {
		case verdict == Forced && packets > 0 && u.measure(queued) >= d.table.upper:
			// The average cannot come back within this batch.
			r.avg = d.ewma.after[(len(lengths)-i)&(2*MaxBatch-1)].gain.towards(r.avg, u.measure(queued))
			v.Forced |= firstPackets(len(lengths)) & -packet
			i = len(lengths)
		case verdict == Forced:
			v.Forced |= packet
		case verdict == Signal && packet&b.ECT&d.ecn == 0:
			v.Early |= packet
		case packets >= d.limit:
			v.Overflow |= packet
		case verdict == Signal:
			v.Marked |= packet
			fallthrough
		default:
			packets, queued = packets+1, queued+length
		}
		if packets < d.limit {
			d.renew(r, queued)
			if i < len(lengths) {
				var accepted int
				accepted, queued = d.Accept(r, b.Now, packets, queued, lengths[i:min(len(lengths), i+d.limit-packets)])
				i, packets = i+accepted, packets+accepted
			}
		}
		if packets >= d.limit {
			d.lease.revoke() // it has no say over a packet that finds the queue full
		}
	}
	return v
}

// decideExact decides one packet, which has moved the average already.
func (d *Decider) decideExact(r *RED, length int) Verdict {
	t, l := d.table, &d.lease
	switch {
	case r.avg < t.minTh:
		r.count = -onePacket
		return Pass
	case r.avg >= t.upper:
		r.count = 0
		return Forced
	}
	var bound int64
	if r.serial == l.serial && l.covers(r.avg) && length > l.credit { // the lease's candidate
		bound = l.window - r.count
	}
	size := int64(min(length, maxLength)) * l.size >> (avgShift - gapShift)
	if hit(t.gap(r.avg), d.wait, r.count, size, bound, d.random.next()) {
		r.count = 0
		return Signal
	}
	r.count = min(r.count+size, maxCount)
	return Pass
}
