package packet

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/packet/frame"
)

type stack = []gopacket.SerializableLayer

func wrap(t testing.TB, etherType layers.EthernetType, headers stack, payload []byte) []byte {
	t.Helper()
	all := slices.Concat(stack{&layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: etherType}}, headers, stack{gopacket.Payload(payload)})
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, all...); err != nil {
		t.Fatal(err)
	}
	return buffer.Bytes()
}

// parser parses frames in a memory of one slot.
func parser(t testing.TB) (*frame.Memory, func([]byte) frame.Frame) {
	memory, err := frame.Map(1, 2048)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { memory.Close() })
	return &memory, func(data []byte) frame.Frame {
		f := frame.At(0, copy(memory.All(), data))
		Parse(&memory, []frame.Frame{f}, Hosts, 7)
		return f
	}
}

func TestParserSeesThroughEncapsulations(t *testing.T) {
	memory, parse := parser(t)
	for _, from := range []netip.Addr{netip.MustParseAddr("198.18.1.2"), netip.MustParseAddr("2001:db8:1::2")} {
		plain := func(port uint16, tos uint8) []byte {
			return craft.Packet{From: from, To: from.Next(), FromPort: port, TOS: tos, Payload: make([]byte, 500)}.Bytes()
		}
		etherType, ppp, inIP := layers.EthernetTypeIPv4, layers.PPPTypeIPv4, layers.IPProtocolIPv4
		if from.Is6() {
			etherType, ppp, inIP = layers.EthernetTypeIPv6, layers.PPPTypeIPv6, layers.IPProtocolIPv6
		}
		outer := func(protocol layers.IPProtocol) *layers.IPv4 {
			return &layers.IPv4{Version: 4, Protocol: protocol, SrcIP: []byte{198, 18, 9, 1}, DstIP: []byte{198, 18, 9, 2}}
		}
		pppoe := stack{&layers.PPPoE{Version: 1, Type: 1, SessionId: 5}, &layers.PPP{PPPType: ppp}}
		for name, c := range map[string]struct {
			etherType layers.EthernetType
			headers   stack
			network   uint8
		}{
			"QinQ":          {layers.EthernetTypeQinQ, stack{&layers.Dot1Q{Type: layers.EthernetTypeDot1Q}, &layers.Dot1Q{Type: etherType}}, 22},
			"PPPoE":         {layers.EthernetTypePPPoESession, pppoe, 22},
			"VLAN, PPPoE":   {layers.EthernetTypeDot1Q, append(stack{&layers.Dot1Q{Type: layers.EthernetTypePPPoESession}}, pppoe...), 26},
			"MPLS":          {layers.EthernetTypeMPLSUnicast, stack{&layers.MPLS{Label: 20}, &layers.MPLS{Label: 21, StackBottom: true}}, 22},
			"IP-in-IP":      {layers.EthernetTypeIPv4, stack{outer(inIP)}, 14},
			"GRE":           {layers.EthernetTypeIPv4, stack{outer(layers.IPProtocolGRE), &layers.GRE{Protocol: etherType}}, 14},
			"GRE, options":  {layers.EthernetTypeIPv4, stack{outer(layers.IPProtocolGRE), &layers.GRE{Protocol: etherType, ChecksumPresent: true, KeyPresent: true, SeqPresent: true}}, 14},
			"GRE, Ethernet": {layers.EthernetTypeIPv4, stack{outer(layers.IPProtocolGRE), &layers.GRE{Protocol: typeBridged}, gopacket.Payload(plain(0, 0)[:14])}, 14},
		} {
			build := func(port uint16, tos uint8) []byte { return wrap(t, c.etherType, c.headers, plain(port, tos)[14:]) }
			first := *memory.Meta(parse(build(1, 2)))
			again := memory.Meta(parse(build(1, 0))).Hash
			f := parse(build(2, 2))
			inner := Parsed(memory, f).Innermost().Tuple()
			if first.Network != c.network || first.Hash != again || first.Hash == memory.Meta(f).Hash || inner.Source() != from || inner.SourcePort != 2 {
				t.Errorf("%s, %v: %+v; the same flow hashes to %x and another, %+v, to %x", name, from, first, again, inner, memory.Meta(f).Hash)
			}
			if FindIP(build(1, 2)).FlowHash(7) != first.Hash {
				t.Errorf("%s, %v: FlowHash differs from the side array", name, from)
			}
			// A mark goes in the outermost IP header, which in these tunnels is not ECT.
			want := build(2, map[bool]uint8{false: 3, true: 2}[c.network == 14])
			if Parsed(memory, f).MarkCE(); !slices.Equal(memory.Bytes(f), want) || first.ECT() != (c.network != 14) {
				t.Errorf("%s, %v: marked\n%x, want\n%x", name, from, memory.Headers(f), want[:frame.HeadSize])
			}
		}
	}
}

func TestABridgedFrameUnderMPLSIsNotTakenForIP(t *testing.T) {
	bridged := append([]byte{0x45, 0x03, 0x12, 0x34, 0x56, 0x78}, make([]byte, 200)...)
	if FindIP(wrap(t, layers.EthernetTypeMPLSUnicast, stack{&layers.MPLS{StackBottom: true}}, bridged)) != nil {
		t.Error("a MAC address was read as an IP header")
	}
}

func TestSegmentsInPPPoEStateTheirOwnLength(t *testing.T) {
	inPPPoE := func(payload int) []byte {
		p := craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TCP: true, Payload: make([]byte, payload)}
		return wrap(t, layers.EthernetTypePPPoESession, stack{&layers.PPPoE{Version: 1, Type: 1}, &layers.PPP{PPPType: layers.PPPTypeIPv4}}, p.Bytes()[14:])
	}
	var s Segmenter
	if !s.Reset(inPPPoE(3000), 0, 1000) {
		t.Fatal("the frame was refused")
	}
	got := s.Cut(nil)
	if want := inPPPoE(1000); !slices.Equal(got, want) {
		t.Errorf("the first segment starts\n%x, want\n%x", got[:62], want[:62])
	}
}

// A tag sends any frame down the general path, and moves its headers by four bytes.
func TestTheParsersShortcutAgreesWithItsGeneralPath(t *testing.T) {
	memory, parse := parser(t)
	random, shortcuts := rand.New(rand.NewPCG(2, 2)), 0
	for range 20_000 {
		p := craft.Random(random)
		p.Tags, p.RecordRoute = 0, random.IntN(10) == 0
		plain := p.Bytes()
		for range random.IntN(3) {
			plain[EthernetSize+random.IntN(24)] ^= 1 << random.IntN(8)
		}
		plain = plain[:min(len(plain), EthernetSize+random.IntN(100))]
		f := parse(plain)
		if isPlainIPv4(memory.Head(f)) {
			shortcuts++
		}
		got := *memory.Meta(f)
		want := *memory.Meta(parse(slices.Concat(plain[:12], []byte{0x81, 0, 0, 1}, plain[12:])))
		want.Network, want.Transport = max(want.Network, 4)-4, max(want.Transport, 4)-4
		if got != want {
			t.Fatalf("%x gives %+v, and with a tag %+v", plain, got, want)
		}
	}
	if shortcuts < 2000 {
		t.Errorf("only %d frames took the shortcut", shortcuts)
	}
}

func FuzzParse(f *testing.F) {
	ip := craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TCP: true, TOS: 2}.Bytes()
	six := craft.Packet{From: netip.MustParseAddr("2001:db8:1::2"), To: netip.MustParseAddr("2001:db8:2::2"), TOS: 1}.Bytes()
	tunnel := stack{&layers.IPv4{Version: 4, Protocol: layers.IPProtocolGRE, SrcIP: ip[26:30], DstIP: ip[30:34]}, &layers.GRE{Protocol: typeMPLS, KeyPresent: true}, &layers.MPLS{StackBottom: true}}
	pppoe := stack{&layers.PPPoE{Version: 1, Type: 1}, &layers.PPP{PPPType: layers.PPPTypeIPv4}}
	for _, whole := range [][]byte{ip, six, wrap(f, layers.EthernetTypeIPv4, tunnel, ip[14:54]), wrap(f, layers.EthernetTypePPPoESession, pppoe, ip[14:54])} {
		for size := range len(whole) + 1 {
			f.Add(whole[:size])
		}
	}
	memory, parse := parser(f)
	f.Fuzz(func(t *testing.T, data []byte) {
		parsed := parse(data)
		meta := memory.Meta(parsed)
		Parsed(memory, parsed).Innermost().Tuple()
		if ack, ok := AsPureAck(memory, parsed); ok && ack.Supersedes(&ack) {
			t.Error("an ACK supersedes its duplicate")
		}
		if set := ECTSet(memory, []frame.Frame{parsed.WithLen(0), parsed}); set != 0 && set != 2 || meta.ECT() != (set == 2) {
			t.Errorf("ECTSet gives %b for an empty frame and %+v", set, meta)
		}
		if int(max(meta.Network, meta.Transport)) > len(data) || len(data) <= frame.HeadSize && FindIP(data).FlowHash(7) != meta.Hash {
			t.Errorf("%+v for %d bytes", meta, len(data))
		}
	})
}
