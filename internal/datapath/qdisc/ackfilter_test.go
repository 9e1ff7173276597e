package qdisc

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/drop"
	"github.com/weir-router/weir/internal/packet/frame"
)

// segment describes a TCP segment that acknowledges.
type segment struct {
	port    uint16
	ack     uint32
	flags   uint16 // besides ACK
	tos     uint8
	options []byte
	data    int
}

func (s segment) carriesNews() bool {
	return s.flags != 0 || s.data > 0 || s.tos == 3 || len(s.options) > 0 && s.options[2] != 8
}

func (h *harness) tcp(s segment) []frame.Frame {
	headers := append([]byte{12: 0x08, 14: 0x45, 15: s.tos, 23: packet.TCP, 53: 0}, s.options...)
	binary.BigEndian.PutUint16(headers[16:], uint16(len(headers)-14+s.data))
	binary.BigEndian.PutUint16(headers[34:], s.port)
	binary.BigEndian.PutUint32(headers[42:], s.ack)
	binary.BigEndian.PutUint16(headers[46:], uint16(len(headers)-34)<<10|0x10|s.flags)
	return h.parsed(headers, max(len(headers)+s.data, 60))
}

type dropFunc func(frame.Frame, drop.Reason)

func (d dropFunc) Marked(frame.Frame) {}

func (d dropFunc) Dropped(frames []frame.Frame, why drop.Reason) {
	for _, f := range frames {
		d(f, why)
	}
}

func TestAckFilterNeverDropsNews(t *testing.T) {
	timestamp, sack, unknown := []byte{1, 1, 8, 10, 11: 0}, []byte{1, 1, 5, 10, 11: 0}, []byte{1, 1, 254, 2}
	for _, filter := range []aqm.AckFilter{aqm.CarefulAckFilter, aqm.AggressiveAckFilter} {
		for _, isolate := range []aqm.Isolation{aqm.IsolateNone, aqm.IsolateFlows, aqm.IsolateHosts} {
			h, random := newHarness(t), rand.New(rand.NewPCG(3, 3))
			q := h.leaves(t, aqm.Params{Algorithm: aqm.CakeQueue, AckFilter: filter, Isolate: isolate})
			queued := map[uint64]segment{} // by the frame's offset
			var newest segment
			h.Observer = dropFunc(func(f frame.Frame, why drop.Reason) {
				s := queued[f.Offset()]
				if why != drop.For.AckFilter || s.carriesNews() || s.port != newest.port || int32(newest.ack-s.ack) <= 0 {
					t.Fatalf("%s: %+v was dropped as %v when %+v came", filter, s, why, newest)
				}
			})
			acks := [3]uint32{1<<32 - 1_000_000, 0, 5000} // the first wraps
			sent := 0
			for range 30_000 {
				port := random.IntN(len(acks))
				acks[port] += uint32(1448 * random.IntN(3)) // a third are duplicates
				newest = segment{port: uint16(port), ack: acks[port], options: timestamp}
				switch random.IntN(30) {
				case 0:
					newest.flags = []uint16{0x01, 0x02, 0x04, 0x08, 0x20, 0x40, 0x80, 0x100}[random.IntN(8)]
				case 1:
					newest.options = [][]byte{sack, unknown, nil}[random.IntN(3)]
				case 2:
					newest.data = 1 + random.IntN(3)
				case 3:
					newest.tos = 3
				case 4:
					newest.ack -= 10_000 // reordered on its way here
				}
				batch := h.tcp(newest)
				queued[batch[0].Offset()] = newest
				h.offer(q, batch)
				if random.IntN(2) == 0 {
					if _, ok := h.next(q, leaf); ok {
						sent++
					}
				}
			}
			for _, ok := h.next(q, leaf); ok; _, ok = h.next(q, leaf) {
				sent++
			}
			if int(h.Drops.AckFilter)+sent != 30_000 || h.Drops.AckFilter < 10_000 {
				t.Errorf("%s, %s: %d filtered, %d sent, %d queued", filter, isolate, h.Drops.AckFilter, sent, q.Len())
			}
		}
	}
}

func TestAckFilterWorksBehindALongQueue(t *testing.T) {
	h := newHarness(t)
	q := h.leaves(t, aqm.Params{Algorithm: aqm.CakeQueue, AckFilter: aqm.AggressiveAckFilter})
	for ack := range uint32(200) {
		h.offer(q, h.tcp(segment{ack: ack, data: int(1 - ack/100)}))
	}
	if q.Len() != 101 {
		t.Errorf("%d packets wait; want the 100 with data and one ACK", q.Len())
	}
}

func TestAckFilterLeavesTheNewest(t *testing.T) {
	for filter, want := range map[aqm.AckFilter]int{aqm.NoAckFilter: 10, aqm.CarefulAckFilter: 2, aqm.AggressiveAckFilter: 1} {
		h := newHarness(t)
		q := h.leaves(t, aqm.Params{Algorithm: aqm.CakeQueue, AckFilter: filter})
		for ack := range uint32(10) {
			h.offer(q, h.tcp(segment{ack: ack}))
		}
		left := q.Len()
		f, _ := h.next(q, leaf)
		if first := binary.BigEndian.Uint32(h.Memory.Head(f)[42:]); left != want || int(first) != 10-want {
			t.Errorf("%s left %d ACKs, from number %d", filter, left, first)
		}
	}
}
