package packet

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
)

func samples(n int) (all []craft.Packet) {
	random := rand.New(rand.NewPCG(1, 1))
	for i := range n {
		p := craft.Random(random)
		p.Tags, p.RecordRoute = i%3, i%5 == 0
		all = append(all, p)
	}
	return all
}

func TestMarkGivesThePacketThatWasSentMarked(t *testing.T) {
	for _, p := range samples(5000) {
		frame, ect := p.Bytes(), p.TOS&3 != 0
		if FindIP(frame).ECT() != ect {
			t.Fatalf("ECT is wrong for %+v", p)
		}
		if FindIP(frame).MarkCE(); ect {
			p.TOS |= 3
		}
		if !bytes.Equal(frame, p.Bytes()) {
			t.Fatalf("marked %x, want %x", frame[:60], p.Bytes()[:60])
		}
	}
}

func TestWashGivesThePacketThatWasSentInTheDefaultClass(t *testing.T) {
	for _, p := range samples(5000) {
		frame := p.Bytes()
		FindIP(frame).ClearDSCP()
		if p.TOS &= 3; !bytes.Equal(frame, p.Bytes()) {
			t.Fatalf("washed %x, want %x", frame[:42], p.Bytes()[:42])
		}
	}
}

func TestOffloadedChecksumsAreFinishedAndBadOnesKept(t *testing.T) {
	for _, p := range samples(2000) {
		want, frame := p.Bytes(), p.Bytes()
		ip := FindIP(frame)
		protocol, offset := ip.transport()
		field, pseudo := ip[offset+ChecksumField(protocol):], ip.PseudoSum(protocol, ip.size()-offset)
		be.PutUint16(field, pseudo)
		if FinishOffloaded(frame); !bytes.Equal(frame, want) {
			t.Fatalf("finished %x, want %x", frame[:60], want[:60])
		}
		be.PutUint16(field, pseudo^1)
		if FinishOffloaded(frame); be.Uint16(field) != pseudo^1 {
			t.Fatal("a damaged checksum was repaired")
		}
	}
}

func TestSegmentsAreThePacketsThatAWireWouldCarry(t *testing.T) {
	for _, p := range samples(300) {
		const size = 199
		p.Payload = append(p.Payload, make([]byte, (size-len(p.Payload)%size)+30)...)
		whole := p.Bytes()
		_, offset := FindIP(whole).transport()
		var s Segmenter
		if !s.Reset(whole, len(whole)-len(FindIP(whole))+offset, size) {
			t.Fatalf("refused %+v", p)
		}
		for piece := range slices.Chunk(p.Payload, size) {
			got := s.Cut(nil)
			if p.Payload = piece; !bytes.Equal(got, p.Bytes()) {
				t.Fatalf("got %x, want %x", got, p.Bytes())
			}
			p.ID, p.Sequence = p.ID+1, p.Sequence+size
		}
		if s.Left() != 0 {
			t.Fatal("a segment too many")
		}
	}
}

func TestFlowHashFollowsTheFlowAlone(t *testing.T) {
	hash := func(p craft.Packet) uint32 { return FindIP(p.Bytes()).FlowHash(7) }
	for _, p := range samples(200) {
		same, other := p, p
		same.Tags, same.TTL, same.TOS, same.Payload, same.RecordRoute = 0, 1, 0, nil, false
		if other.FromPort++; hash(same) != hash(p) || hash(other) == hash(p) {
			t.Fatalf("%+v hashes to %x, itself otherwise to %x, and another flow to %x", p, hash(p), hash(same), hash(other))
		}
	}
}

func FuzzPacket(f *testing.F) {
	for i, p := range samples(30) {
		p.Payload = p.Payload[:min(len(p.Payload), 40)]
		f.Add(p.Bytes(), uint8(34), uint8(8))
		f.Add(p.Bytes()[:14+i], uint8(54), uint8(0))
	}
	f.Fuzz(func(t *testing.T, original []byte, transportAt, size uint8) {
		var sum uint32
		for i, b := range original {
			sum += uint32(b) << (8 * (1 - i%2))
			sum = sum&0xffff + sum>>16
		}
		if Checksum(original) != ^uint16(sum) {
			t.Fatalf("the checksum is %04x, want %04x", Checksum(original), ^uint16(sum))
		}
		frame := slices.Clip(slices.Clone(original))
		ip := FindIP(frame)
		before := ip.FlowHash(1)
		ip.MarkCE()
		FinishOffloaded(frame)
		changed := 0
		for i := range frame {
			if frame[i] != original[i] {
				changed++
			}
		}
		if changed > 5 || ip.FlowHash(1) != before {
			t.Fatalf("a mark and two checksums changed %d bytes, or the flow", changed)
		}
		var s Segmenter
		for s.Reset(frame, int(transportAt), int(size)); s.Left() > 0; {
			s.Cut(nil)
		}
	})
}
