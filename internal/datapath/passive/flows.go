package passive

import (
	"math/bits"
	"net/netip"
	"time"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

const (
	flowCount = 1 << 15
	// MostFlows is how many places one circuit can take. They are adjacent, so its flows are soon found.
	MostFlows = 512
	// smallFlow is the bytes lately sent below which a flow gives its place to a new one.
	smallFlow = 3000

	noSlot = ^uint32(0)
)

// flow is one direction of a connection, as one port sees it.
type flow struct {
	slot  uint32
	tick  uint32
	bytes [2]uint32 // that left in that tick, and in the one before
	spell uint32    // of the sampler. In a new one the streams start again.

	tuple packet.Tuple
	host  [16]byte // the subscriber's; unlike an Addr it has no pointer for the collector to follow

	arriving, leaving stream
	lastData          time.Duration // when that arrived
	timestamp         uint32        // the last that left
}

// recent returns the bytes that left in a tick and in the one before.
func (f *flow) recent(tick uint32) [2]uint32 {
	switch tick - f.tick {
	case 0:
		return f.bytes
	case 1:
		return [2]uint32{0, f.bytes[0]}
	}
	return [2]uint32{}
}

// worth orders flows by their claim to a place. Even one that has sent nothing yet has more than an idle one.
func (f *flow) worth(tick uint32) uint64 {
	if f.slot == noSlot || tick-f.tick > 1 {
		return 0
	}
	bytes := f.recent(tick)
	return 1 + uint64(bytes[0]) + uint64(bytes[1])
}

func (w *Watcher) placeOf(slot, offset uint32) *flow {
	return &w.flows[(spread(slot, bits.Len(flowCount-1))+offset%MostFlows)%flowCount]
}

// flowOf returns a packet's flow, or nil if both its places are taken by busy ones.
func (w *Watcher) flowOf(of frame.Frame, tuple *packet.Tuple, slot uint32) *flow {
	hash := tuple.Hash(w.probes.seed)
	f := w.placeOf(slot, uint32(hash))
	if f.slot != slot || f.tuple != *tuple {
		other := w.placeOf(slot, uint32(hash>>32))
		if other.slot == slot && other.tuple == *tuple {
			f = other
		} else {
			if other.worth(w.tick) < f.worth(w.tick) {
				f = other
			}
			if f.worth(w.tick) > smallFlow {
				return nil
			}
			*f = flow{slot: slot, tuple: *tuple, host: w.host(of).As16(), lastData: -longestPause}
		}
	}
	if f.spell != w.spell {
		f.arriving, f.leaving, f.spell = stream{}, stream{}, w.spell
	}
	f.bytes, f.tick = f.recent(w.tick), w.tick
	return f
}

// Flow is a flow of a circuit, and what it has sent over about the last second.
type Flow struct {
	packet.Tuple
	Host          netip.Addr // the subscriber's
	BitsPerSecond float64
}

// AppendFlows appends up to MostFlows of a circuit's, which are the busiest if it has more.
func (w *Watcher) AppendFlows(to []Flow, now time.Duration, slot uint32) []Flow {
	w.count(now, 0)
	seconds := max(min(w.covered[0], now%(1<<tickShift))+w.covered[1], time.Millisecond).Seconds()
	for offset := range uint32(MostFlows) {
		f := w.placeOf(slot, offset)
		if bytes := f.worth(w.tick); f.slot == slot && bytes > 1 {
			to = append(to, Flow{f.tuple, netip.AddrFrom16(f.host).Unmap(), 8 * float64(bytes-1) / seconds})
		}
	}
	return to
}

// stream follows a flow's sequence numbers past one point.
type stream struct {
	first, next uint32 // the span that has been followed
	missing     uint32 // how many bytes of it have not passed
	begun       bool
}

// segmentKind is what a segment is to a stream.
type segmentKind uint8

const (
	fresh    segmentKind = iota
	late                 // it fills a gap, so it was lost or overtaken before this point
	repeated             // it has passed before, so it was lost after this point
	old                  // one of those two, from before the stream was followed
)

// see takes a segment with data or a SYN. It keeps no list of gaps, so it may mistake one
// retransmission for another, but their numbers come out right.
func (s *stream) see(tcp packet.TCPHeader, data int) segmentKind {
	const farthest = 1 << 30 // TCP's largest window
	start, length := tcp.Sequence(), uint32(data)
	if tcp.Has(packet.FlagSYN) {
		length++
		s.begun = s.begun && start == s.first // or the ports are being used again
	}
	ahead := int32(start - s.next)
	if !s.begun || ahead > farthest || ahead < -farthest {
		*s = stream{first: start, next: start + length, begun: true}
		return fresh
	}
	if int32(start+length-s.next) > 0 {
		s.next = start + length
		if s.next-s.first > farthest {
			s.first = s.next - farthest
		}
	}
	switch {
	case ahead >= 0:
		s.missing = min(s.missing+uint32(ahead), flightSize)
		return fresh
	case int32(start-s.first) < 0:
		return old
	case s.missing > 0:
		s.missing -= min(length, s.missing)
		return late
	}
	return repeated
}
