package forward

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/nettest/craft"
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
	view.Groups[0].Store(&NextHopGroup{Action: PuntUnreachable})
	view.Groups[2].Store(&NextHopGroup{Action: PuntLocal})
	view.AddOwn(netip.MustParseAddr("198.18.1.1"))
	if v4.Add(netip.MustParsePrefix("0.0.0.0/0"), fib.Route{Value: 1}) != nil || v6.Add(netip.MustParsePrefix("::/0"), fib.Route{Value: 1}) != nil ||
		v4.Add(netip.MustParsePrefix("198.18.1.1/32"), fib.Route{Value: 2}) != nil || v4.Add(netip.MustParsePrefix("198.19.0.0/16"), fib.Route{Value: 1}) != nil {
		t.Fatal("the table is full")
	}
	views := new(atomic.Pointer[View])
	views.Store(view)
	return NewRouter(&memory, views, 0x1234_5678_9abc_def0)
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
