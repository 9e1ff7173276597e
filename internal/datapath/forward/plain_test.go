package forward

import (
	"bytes"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/nettest/craft"
)

// The fast loops start and stop anywhere in a batch, over every kind of route.
func TestMixedBatchesAgreeWithTheGeneralCode(t *testing.T) {
	r, random := newRouter(t), rand.New(rand.NewPCG(4, 4))
	view := r.views.Load()
	const routes = 400 // more than a byte can tell apart
	var destinations []netip.Addr
	for i := range routes {
		address := netip.AddrFrom4([4]byte{198, 18 + byte(i>>8), byte(i), 77})
		path := Path{Source: MAC(random.Uint64() & macMask), MTU: 1500, Exit: Out.To(i % 3), Weight: 1}
		neighbour := view.Neighbours.Add(KeyOn(i%3, address))
		neighbour.Set(MAC(random.Uint64() & macMask))
		path.Gateway = neighbour
		length := 24
		switch i % 50 {
		case 10:
			neighbour.Forget()
		case 20:
			path.Gateway = nil
		case 30:
			path.MTU = 68
		case 40:
			length = 27
		}
		view.Targets[10+i].Store(NewTarget([]Path{path}))
		if err := view.V4.Add(netip.PrefixFrom(address, length), fib.Route{Value: fib.Value(10 + i)}); err != nil {
			t.Fatal(err)
		}
		destinations = append(destinations, address)
	}
	destinations = append(destinations, netip.MustParseAddr("198.18.1.1"), netip.MustParseAddr("203.0.113.1"))

	var seen [Ways]int
	for range 400 {
		n, odd := 1+random.IntN(MaxBatch/2), 1+random.IntN(100)
		packets := make([][]byte, n)
		for i := range packets {
			p := craft.Packet{ToMAC: inMAC, From: netip.MustParseAddr("198.18.1.2"), To: destinations[random.IntN(len(destinations))], TTL: 9, Payload: make([]byte, random.IntN(80))}
			if random.IntN(odd) == 0 {
				p.TTL = 1
			}
			packets[i] = p.Bytes()
		}
		frames, exits := r.place(append(packets, packets...)...), make([]Exit, n)
		r.Forward(0, frames[:n], exits)
		for i, got := range exits {
			if want := r.classify(0, &frames[n+i]); got != want || !bytes.Equal(r.memory.Bytes(frames[i]), r.memory.Bytes(frames[n+i])) {
				t.Fatalf("packet %d of %d, %x: exit %x and %x, want %x and %x", i, n, packets[i], got, r.memory.Bytes(frames[i]), want, r.memory.Bytes(frames[n+i]))
			}
			seen[got.Way()]++
		}
		frames = r.place(append(packets, packets...)...)
		if got, want := pass(&r.plain, frames[:n], exits), passGo(&r.plain, frames[n:], exits); got != want {
			t.Fatalf("pass took %d frames, and its twin %d", got, want)
		}
	}
	if seen[Out] == 0 || seen[Local] == 0 || seen[Refused] == 0 || seen[Cold] == 0 || seen[Slow] == 0 {
		t.Errorf("some way was never taken: %v", seen)
	}
}

func TestRunHoldsOnlyExitsThatAreAlike(t *testing.T) {
	for size := 1; size < 40; size++ {
		for alike := 1; alike <= size; alike++ {
			exits := make([]Exit, size+1)
			exits[alike] = Out.To(1)
			if n := Run(exits[:size]); n < 1 || n > alike || n <= alike-8 {
				t.Fatalf("with %d alike of %d, the run is %d", alike, size, n)
			}
		}
	}
}
