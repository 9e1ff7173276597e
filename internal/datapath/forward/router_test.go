package forward

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

var inMAC, outMAC, gatewayMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}, net.HardwareAddr{2, 0, 0, 0, 0, 2}, net.HardwareAddr{2, 0, 0, 0, 0, 3}

// newRouter routes everything but its own address out of port 1, by a gateway.
func newRouter(t testing.TB) *Router {
	memory, err1 := frame.Map(MaxBatch, 2048)
	v4, err2 := fib.New4()
	v6, err3 := fib.New6()
	if err1 != nil || err2 != nil || err3 != nil {
		t.Fatal(err1, err2, err3)
	}
	t.Cleanup(func() { memory.Close(); v4.Close(); v6.Close() })
	view := &View{V4: v4, V6: v6, Groups: new(Groups), Neighbours: NewNeighbours(), Ports: []Port{{MAC: MACOf(inMAC), Forward4: true, Forward6: true}}}
	gateway := view.Neighbours.Add(KeyOn(1, netip.MustParseAddr("198.18.2.254")))
	gateway.Set(MACOf(gatewayMAC))
	view.Groups[1].Store(NewGroup([]Adjacency{{Gateway: gateway, Source: MACOf(outMAC), MTU: 1500, Decision: Transmit.To(1), Weight: 1}}))
	view.Groups[2].Store(&NextHopGroup{Action: PuntLocal})
	view.AddOwn(netip.MustParseAddr("198.18.1.1"))
	if v4.Add(netip.MustParsePrefix("0.0.0.0/0"), fib.Route{Value: 1}) != nil || v6.Add(netip.MustParsePrefix("::/0"), fib.Route{Value: 1}) != nil ||
		v4.Add(netip.MustParsePrefix("198.18.1.1/32"), fib.Route{Value: 2}) != nil || v4.Add(netip.MustParsePrefix("198.19.0.0/16"), fib.Route{Value: 1}) != nil {
		t.Fatal("the table is full")
	}
	views := new(atomic.Pointer[View])
	views.Store(view)
	return NewRouter(&memory, views, 0)
}

func (r *Router) place(packets ...[]byte) (frames []frame.Frame) {
	for i, p := range packets {
		frames = append(frames, frame.At(uint64(i*2048), len(p)))
		copy(r.memory.Bytes(frames[i]), p)
	}
	return frames
}

// Stepping the identification takes the checksum through every value.
func TestForwardedPacketIsTheOneThatTheNextHopWouldHaveBuilt(t *testing.T) {
	r, random := newRouter(t), rand.New(rand.NewPCG(1, 1))
	for id := 0; id < 1<<16; {
		p := craft.Random(random)
		if p.From.Is4() {
			p.TOS, p.TTL, p.TCP, p.Payload = 0, 64, false, make([]byte, 18)
		}
		var sent, want [][]byte
		for range 1 + random.IntN(MaxBatch) {
			in := p
			in.ID, in.ToMAC = uint16(id), inMAC
			out := in
			out.TTL, out.FromMAC, out.ToMAC = in.TTL-1, outMAC, gatewayMAC
			if sent, want = append(sent, append(in.Bytes(), "padding"...)), append(want, out.Bytes()); p.From.Is4() {
				id++
			}
		}
		frames, decisions := r.place(sent...), make([]Decision, MaxBatch)
		if !r.Forward(0, frames, decisions) || decisions[0] != Transmit.To(1) {
			t.Fatalf("decisions %x", decisions)
		}
		for i, f := range frames {
			// gopacket pads to 60 bytes, and the router trims to the IP length.
			if got := r.memory.Bytes(f); !bytes.HasPrefix(want[i], got) || len(got) < len(want[i]) && len(want[i]) > 60 {
				t.Fatalf("got %x, want %x", got, want[i])
			}
		}
	}
}

func TestForwardAllocatesNothing(t *testing.T) {
	r, random := newRouter(t), rand.New(rand.NewPCG(2, 2))
	var packets [][]byte
	for i := range MaxBatch {
		p := craft.Random(random)
		p.ToMAC, p.RecordRoute = inMAC, i%9 == 0
		packets = append(packets, p.Bytes())
	}
	frames, decisions := r.place(packets...), make([]Decision, MaxBatch)
	if n := testing.AllocsPerRun(100, func() { r.Forward(0, frames, decisions) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// FuzzForward holds the fast loops, in assembly and in Go, to the general code.
func FuzzForward(f *testing.F) {
	random := rand.New(rand.NewPCG(3, 3))
	for i := range 200 {
		p := craft.Random(random)
		p.ToMAC, p.Payload, p.RecordRoute = inMAC, nil, i%20 == 0
		seed := p.Bytes()
		if i >= 20 {
			seed[random.IntN(40)] = [...]byte{0, 1, 19, 127, 224, 255}[random.IntN(6)]
		}
		f.Add(seed, i%4 != 0)
	}
	r := newRouter(f)
	f.Fuzz(func(t *testing.T, p []byte, mendChecksum bool) {
		if p = slices.Clone(p[:min(len(p), 2000)]); mendChecksum && len(p) >= 34 && p[14] == 0x45 {
			be.PutUint16(p[24:], 0)
			be.PutUint16(p[24:], packet.Checksum(p[14:34]))
		}
		ordinary := craft.Packet{ToMAC: inMAC, From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.19.0.1"), TTL: 9}.Bytes()
		frames, decisions := r.place(ordinary, p, p, p), make([]Decision, 2)
		r.Forward(0, frames[:2], decisions)
		got := r.memory.Bytes(frames[1])
		if decisions[1].Action() != Transmit && !bytes.Equal(got, p) {
			t.Fatal("a packet that was not forwarded was changed")
		}
		if len(p) >= 14 && be.Uint16(p[12:]) == packet.TypeIPv4 {
			if want := r.classify(0, &frames[2]); decisions[1] != want || !bytes.Equal(got, r.memory.Bytes(frames[2])) {
				t.Fatalf("decision %x and %x, and by the general code %x and %x", decisions[1], got, want, r.memory.Bytes(frames[2]))
			}
		}
		if plain := countPlainGo(&r.plain, frames[3:]); plain != countPlain(&r.plain, frames[3:]) {
			t.Fatal("the two checks differ")
		} else if plain == 1 && forwardPlainGo(&r.plain, frames[3:], decisions[:1]) == 1 && (decisions[0] != decisions[1] || !bytes.Equal(got, r.memory.Bytes(frames[3]))) {
			t.Fatal("the two passes differ")
		}
	})
}
