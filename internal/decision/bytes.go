package decision

import "math/bits"

// In byte mode the queue, the count and each packet's size are stated in mean
// packets. A packet of size s, at count c before it, is hit with a chance of
//
//	uniform   s / max(gap - 1 - c, 1)
//	wait      s / max(2 gap - 1 - c, 1), once c + 1 >= gap
//
// For s = 1 these are the chances in spacing.go. So drops are spaced by bytes,
// and the share of packets dropped follows their size.
const (
	onePacket = 1 << gapShift

	// maxLength keeps a batch's sizes within the fixed point.
	maxLength = 1<<16 - 1
)

// hitBySize returns all ones if the packet is hit, and otherwise 0. All but draw
// have gapShift fraction bits, and wait is all ones or 0.
func hitBySize(gap, wait, count, size int64, draw uint64) int64 {
	remaining := positive(gap+gap&wait-2*onePacket-count) + onePacket
	// The low bit set here keeps a gap of never from coming to less than a packet.
	place, _ := bits.Mul64(draw|1<<32, uint64(remaining))
	return (int64(place) - size) >> 63 &^ ((count + onePacket - gap) >> 63 & wait)
}

// inMeanPackets converts bytes to mean packets with avgShift fraction bits.
func (p *REDProfile) inMeanPackets(bytes int) int64 {
	return min(int64(bytes), MaxQueue*p.meanPacket) * p.perByte
}

// AcceptBytes accepts a whole batch at a queue that is measured in bytes, if the
// average stays below min_th. Otherwise it reports false, and DecideBytes must
// follow. queued is the bytes that wait, and arriving the batch's.
//
// It takes the packets to be of one size, and so serves only a lone packet or a
// weight small enough that their order hardly matters.
func (d *Decider) AcceptBytes(r *RED, b Batch, queued, arriving int) bool {
	size := d.inMeanPackets(int(min(uint32(arriving)/uint32(b.Packets), maxLength)))
	samples, ahead := b.Packets, d.inMeanPackets(queued)
	if b.Queue == 0 {
		r.avg, r.idleSince = d.ewma.decayed(r.avg, b.Now-r.idleSince), b.Now
		samples, ahead = b.Packets-1, size
	}
	// avg' = avg + gain*(queue - avg) + growth*size
	whole := &d.ewma.after[samples&(2*MaxBatch-1)]
	high, low := bits.Mul64(uint64(whole.growth), uint64(size))
	allAccepted := r.avg + whole.gain.of(ahead-r.avg) + int64(high<<(64-avgShift)|low>>avgShift)
	if max(r.avg, allAccepted) >= d.table.minTh || int64(b.Queue+b.Packets) > d.limit || !d.batched && b.Packets > 1 {
		return false
	}
	r.avg, r.count = allAccepted, -onePacket
	return true
}

// DecideBytes gives the verdicts on a batch that AcceptBytes has declined. The
// limit stays in packets.
func (d *Decider) DecideBytes(r *RED, b Batch, queued int, lengths []int32) Verdicts {
	return d.decideExactBytes(r, lengths, int64(b.Queue), d.inMeanPackets(queued), b.ECT&d.ecn)
}

// decideExactBytes is decideExact with sizes.
//
//go:noinline
func (d *Decider) decideExactBytes(r *RED, lengths []int32, packets, queue int64, ect Mask) Verdicts {
	var hits, forced, full uint64
	t, weight, avg, count, random := d.table, d.ewma.weight, r.avg, r.count, d.random
	markable := uint64(ect)
	for _, length := range lengths {
		// size = min(length, maxLength) / meanPacket
		size := (maxLength - positive(maxLength-int64(length))) * d.perByte
		// if packets > 0 { avg += weight * (queue - avg) }
		avg += weight.of(queue-avg) & (-packets >> 63)
		below := (avg - t.minTh) >> 63
		inRange := (avg - t.upper) >> 63

		counted := size >> (avgShift - gapShift)
		hit := hitBySize(t.gap(avg), d.wait, count, counted, random.next()) & inRange &^ below
		// count = below ? -1 : hit or forced ? 0 : count + size
		count = (count+counted)&inRange&^(hit|below) | -onePacket&below

		// if passes && packets < limit { packets++; queue += size }
		passes := inRange &^ (hit & (int64(markable&1) - 1))
		room := (packets - d.limit) >> 63
		packets -= passes & room
		queue += size & passes & room

		markable >>= 1
		hits = hits<<1 | uint64(hit)&1
		forced = forced<<1 | uint64(^inRange)&1
		full = full<<1 | uint64(passes&^room)&1
	}
	r.avg, r.count, d.random = avg, min(count, maxCount<<gapShift), random
	return verdictsOf(len(lengths), hits, forced, full, ect)
}
