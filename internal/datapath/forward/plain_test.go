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
		adjacency := Adjacency{Source: MAC(random.Uint64() & macMask), MTU: 1500, Decision: Transmit.To(i % 3), Weight: 1}
		neighbour := view.Neighbours.Add(KeyOn(i%3, address))
		neighbour.Set(MAC(random.Uint64() & macMask))
		adjacency.Gateway = neighbour
		length := 24
		switch i % 50 {
		case 10:
			neighbour.Forget()
		case 20:
			adjacency.Gateway = nil
		case 30:
			adjacency.MTU = 68
		case 40:
			length = 27
		}
		view.Groups[10+i].Store(NewGroup([]Adjacency{adjacency}))
		if err := view.V4.Add(netip.PrefixFrom(address, length), fib.Route{Value: fib.Value(10 + i)}); err != nil {
			t.Fatal(err)
		}
		destinations = append(destinations, address)
	}
	destinations = append(destinations, netip.MustParseAddr("198.18.1.1"), netip.MustParseAddr("203.0.113.1"))

	var seen [Actions]int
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
		frames, decisions := r.place(append(packets, packets...)...), make([]Decision, n)
		r.Forward(0, frames[:n], decisions)
		for i, got := range decisions {
			if want := r.classify(0, &frames[n+i]); got != want || !bytes.Equal(r.memory.Bytes(frames[i]), r.memory.Bytes(frames[n+i])) {
				t.Fatalf("packet %d of %d, %x: decision %x and %x, want %x and %x", i, n, packets[i], got, r.memory.Bytes(frames[i]), want, r.memory.Bytes(frames[n+i]))
			}
			seen[got.Action()]++
		}
		frames = r.place(append(packets, packets...)...)
		if got, want := forwardPlain(&r.plain, frames[:n], decisions), forwardPlainGo(&r.plain, frames[n:], decisions); got != want {
			t.Fatalf("forwardPlain took %d frames, and its twin %d", got, want)
		}
	}
	if seen[Transmit] == 0 || seen[PuntLocal] == 0 || seen[PuntExpired] == 0 || seen[PuntUnresolved] == 0 || seen[PuntSlow] == 0 {
		t.Errorf("some action was never taken: %v", seen)
	}
}

func TestRunHoldsOnlyDecisionsThatAreAlike(t *testing.T) {
	for size := 1; size < 40; size++ {
		for alike := 1; alike <= size; alike++ {
			decisions := make([]Decision, size+1)
			decisions[alike] = Transmit.To(1)
			if n := Run(decisions[:size]); n < 1 || n > alike || n <= alike-8 {
				t.Fatalf("with %d alike of %d, the run is %d", alike, size, n)
			}
		}
	}
}
