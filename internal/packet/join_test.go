package packet

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/packet/frame"
)

// cutInto makes frames of a long packet, as a receiver does.
func cutInto(m *frame.Memory, long []byte, size int) (frames []frame.Frame) {
	var s Segmenter
	for s.Reset(long, 0, size); s.Left() > 0; {
		f := m.ForSegment(frame.At(uint64(len(frames)*m.SlotSize()), 0)).WithLen(s.HeadersLen() + len(s.Payload(0)))
		copy(m.Bytes(f)[s.HeadersLen():], s.Payload(0))
		m.SetSegment(f, s.Next(m.Bytes(f)))
		frames = append(frames, f)
	}
	return frames
}

// Whatever is done to one bit of a segment's headers, cutting the joined packets gives the same frames.
func TestJoiningHidesNoChangeToASegment(t *testing.T) {
	const size, segments = 100, 4
	m, err := frame.Map(segments, 2048)
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	for _, p := range samples(24) {
		p.Payload = make([]byte, segments*size-30)
		long := p.Bytes()
		frames := cutInto(&m, long, size)
		s := *m.Segment(frames[0])
		if n := Joinable(&m, frames, len(long)); n != segments || Joinable(&m, frames, len(long)-1) != segments-1 {
			t.Fatalf("%d segments of %+v are joinable", n, p)
		}
		// Nothing changes a length or a checksum alone, without Detached.
		derived := []int{int(s.Network) + 2, int(s.Network) + 10, int(s.Transport) + ChecksumField(s.Protocol)}
		if p.From.Is6() {
			derived = []int{int(s.Network) + 4, derived[2]}
		}
		if !p.TCP {
			derived = append(derived, int(s.Transport)+4)
		}
		for bit := range 8 * int(s.Payload) {
			if slices.Contains(derived, bit/8&^1) {
				continue
			}
			frames = cutInto(&m, long, size)
			m.Bytes(frames[2])[bit/8] ^= 1 << (bit % 8)
			run := frames[:Joinable(&m, frames, len(long))]
			var headers frame.Head
			Join(&headers, &m, run)
			joined := headers[:s.Payload:s.Payload]
			for _, f := range run {
				joined = append(joined, m.Bytes(f)[s.Payload:]...)
			}
			var again Segmenter
			again.Reset(joined, 0, size)
			for i, f := range run {
				if want := Finished(&m, f); len(run) < 2 || !bytes.Equal(again.Cut(nil), want) {
					t.Fatalf("with bit %d of %+v changed, %d were joined, and segment %d is not %x", bit, p, len(run), i, want)
				}
			}
		}
	}
}

func TestTCPsFlagsGoToTheRightSegments(t *testing.T) {
	const ack, flagsAt = 0x10, 47
	long := craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TCP: true, Payload: make([]byte, 300)}.Bytes()
	long[flagsAt] |= tcpCWR | tcpPSH | tcpFIN
	for keep, want := range map[bool][]byte{
		false: {ack | tcpCWR, ack, ack | tcpPSH | tcpFIN},
		true:  {ack | tcpCWR, ack | tcpCWR, ack | tcpCWR | tcpPSH | tcpFIN},
	} {
		var s Segmenter
		s.Reset(long, 0, 100)
		s.KeepCWR = keep
		if got := []byte{s.Cut(nil)[flagsAt], s.Cut(nil)[flagsAt], s.Cut(nil)[flagsAt]}; !bytes.Equal(got, want) {
			t.Errorf("the flags are %x, want %x", got, want)
		}
	}
}

func TestBIGTCPsHeaderIsRemoved(t *testing.T) {
	want := craft.Packet{From: netip.MustParseAddr("2001:db8:1::2"), To: netip.MustParseAddr("2001:db8:2::2"), TCP: true, Tags: 1, Payload: make([]byte, 300)}.Bytes()
	const nextHeaderAt, transportAt = 18 + 6, 18 + IPv6Size
	big := slices.Insert(slices.Clone(want), transportAt, TCP, 0, 0xc2, 4, 0, 2, 0, 0)
	big[nextHeaderAt] = 0
	if got, at := WithoutJumbo(big, transportAt+8); !bytes.Equal(got, want) || at != transportAt {
		t.Errorf("got %x, with TCP at %d", got[:80], at)
	}
}

func TestGatheringKeepsEachFlowsOrderAndMovesNoOtherFrame(t *testing.T) {
	const length = 100
	m, err := frame.Map(16, 2048)
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	var g Gatherer
	for _, c := range []struct {
		flows string // a capital is a frame that is no segment
		burst int
		want  []int
	}{
		{"abcabcab", 8, []int{0, 3, 6, 1, 4, 7, 2, 5}},
		{"abababab", 4, []int{0, 2, 1, 3, 4, 6, 5, 7}},
		{"abaAbab", 8, []int{0, 2, 1, 3, 4, 6, 5}},
		{"abab", 0, []int{0, 1, 2, 3}},
	} {
		var frames []frame.Frame
		for i, flow := range c.flows {
			f := m.ForSegment(frame.At(uint64(i*m.SlotSize()), 0)).WithLen(length)
			m.SetSegment(f, frame.Segment{})
			if flow >= 'a' {
				m.SetSegment(f, frame.Segment{Transport: 34, Payload: 54})
			}
			m.Bytes(f)[35] = byte(flow)
			frames = append(frames, f)
		}
		g.Gather(&m, frames, c.burst*length)
		if !slices.EqualFunc(frames, c.want, func(f frame.Frame, slot int) bool { return m.Slot(f) == slot }) {
			t.Errorf("%+v: got %x", c, frames)
		}
	}
}
