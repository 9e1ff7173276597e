package forward

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/packet"
)

// newMaze returns a router with every kind of route in both families, and for each
// family the addresses that lead to them.
func newMaze(t testing.TB) (r *Router, addresses [2][]netip.Addr) {
	r, random := newRouter(t), rand.New(rand.NewPCG(4, 4))
	view := r.views.Load()
	neighbour := func(port int, address netip.Addr) *Neighbour {
		n := view.Neighbours.Add(KeyOn(port, address))
		if random.IntN(10) > 0 {
			n.Set(MAC(random.Uint64() & macMask))
		}
		return n
	}
	const routes = 400 // more than a byte can tell apart
	for i := range routes {
		both := [2]netip.Addr{
			netip.AddrFrom4([4]byte{198, 18 + byte(i>>8), byte(i), 77}),
			netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, byte(i >> 8), byte(i), 15: 77}),
		}
		adjacencies := make([]Adjacency, 1+random.IntN(2)*random.IntN(5))
		for j := range adjacencies {
			port := random.IntN(3)
			a := Adjacency{Source: MAC(random.Uint64() & macMask), MTU: 1500, Decision: Transmit.To(port), Weight: 1 + random.Uint32N(9)}
			a.Gateway = neighbour(port, netip.AddrFrom4([4]byte{192, byte(j), byte(i >> 8), byte(i)}))
			switch random.IntN(20) {
			case 0, 1, 2, 3, 4:
				a.Gateway = nil
				neighbour(port, both[0])
				neighbour(port, both[1])
			case 5:
				a.Gateway = nil
			case 6:
				a.MTU = 68
			case 7:
				a.Decision = PuntNonPort.To(0)
			case 8:
				a.Decision = PuntSlow.To(port)
			}
			adjacencies[j] = a
		}
		group := NewGroup(adjacencies)
		if i%20 == 0 {
			group = &NextHopGroup{Action: [...]Action{Drop, PuntLocal, PuntSlow, PuntUnreachable}[i/20%4], Unicast: i/20%8 == 2}
		}
		view.Groups[10+i].Store(group)
		route := fib.Route{Value: fib.Value(10 + i)}
		err4 := view.V4.Add(netip.PrefixFrom(both[0], [...]int{24, 24, 27, 32}[i%4]), route)
		if err := errors.Join(err4, view.V6.Add(netip.PrefixFrom(both[1], [...]int{48, 64, 128}[i%3]), route)); err != nil {
			t.Fatal(err)
		}
		addresses[0], addresses[1] = append(addresses[0], both[0]), append(addresses[1], both[1])
	}
	for _, odd := range strings.Fields(`198.18.1.1 203.0.113.1 0.0.0.0 0.1.2.3 1.0.0.1 126.0.0.1 127.0.0.1 128.0.0.1 223.0.0.1 224.0.0.1 255.255.255.255
		:: ::1 ::ffff:198.18.0.1 ff::1 100::1 fd00::1 fe00::1 fe80::1 ff02::1`) {
		address := netip.MustParseAddr(odd)
		addresses[address.BitLen()/128] = append(addresses[address.BitLen()/128], address)
	}
	return r, addresses
}

// settings is how many ways configure has.
const settings = 3 << 3

func (r *Router) configure(setting int) {
	setting %= settings
	r.views.Load().Ports[0] = Port{MAC: MACOf(inMAC), Forward4: setting&1 == 0, Forward6: setting&2 == 0, AcceptLocal: setting&4 != 0, RPF: RPF(setting >> 3)}
}

// randomPacket is between addresses of one family. One in odd is spoiled.
func randomPacket(random *rand.Rand, addresses []netip.Addr, odd int) []byte {
	pick := func() netip.Addr { return addresses[random.IntN(len(addresses))] }
	p := craft.Packet{ToMAC: inMAC, From: pick(), To: pick(), TTL: 9, TCP: random.IntN(2) == 0, ID: uint16(random.Uint32()), Payload: make([]byte, random.IntN(80))}
	if random.IntN(odd) > 0 {
		return p.Bytes()
	}
	if random.IntN(8) == 0 {
		p.Payload = make([]byte, 1430+random.IntN(50)) // about the MTU
	}
	b := p.Bytes()
	switch random.IntN(8) {
	case 0:
		return b[:random.IntN(len(b))]
	case 1:
		be.PutUint32(b[ports4:], dhcpReply)
	case 2:
		b[random.IntN(min(len(b), 58))] ^= 1 << random.IntN(8)
		return b
	default:
		b[12+random.IntN(12)] = [...]byte{0, 1, 2, 4, 19, 20, 0x20, 0x40, 44, 60, 255}[random.IntN(11)]
	}
	mendChecksum(b)
	return b
}

func mendChecksum(p []byte) {
	if len(p) >= ports4 && p[14] == 0x45 {
		be.PutUint16(p[24:], 0)
		be.PutUint16(p[24:], packet.Checksum(p[14:ports4]))
	}
}

// checkAgainstTwins holds the stages to decide, and validate to validateGo. It takes
// up to half a batch.
func (r *Router) checkAgainstTwins(t *testing.T, packets [][]byte) []Decision {
	t.Helper()
	n, view := len(packets), r.views.Load()
	frames, decisions := r.place(slices.Concat(packets, packets)...), make([]Decision, n)

	var fast, slow headers
	first := frames[:min(n, vectorSize)]
	fast.validate(r.memory.Base(), first, &view.Ports[0], &view.own)
	slow.validateGo(r.memory.Base(), first, &view.Ports[0], &view.own)
	var fastHashes, slowHashes [vectorSize]uint32
	fast.hashFlows(&fastHashes, len(first), uint32(r.seed))
	slow.hashFlowsGo(&slowHashes, len(first), uint32(r.seed))
	for i := range vectorSize { // clear what means nothing
		if slow.ipv4>>i&1 == 0 {
			fast.ports[i], fastHashes[i], slowHashes[i] = 0, 0, 0
		}
		if (slow.ipv4|slow.ipv6)>>i&1 == 0 {
			fast.middles[i] = 0
		}
		if i >= n {
			fast.lengths[i] = 0
		}
	}
	if fast != slow || fastHashes != slowHashes {
		t.Fatalf("of %x, validate made\n%x, and its twin\n%x", packets[:len(first)], fast, slow)
	}

	same := r.Forward(0, frames[:n], decisions)
	if same != (slices.Min(decisions) == slices.Max(decisions)) {
		t.Fatalf("same is %v of %x", same, decisions)
	}
	for i, got := range decisions {
		want := r.decide(&frames[n+i])
		sent, wanted := r.memory.Bytes(frames[i]), r.memory.Bytes(frames[n+i])
		if got != want || !bytes.Equal(sent, wanted) || got.Action() != Transmit && !bytes.Equal(sent, packets[i]) {
			t.Fatalf("packet %d of %d on %+v, %x: decision %x and %x, want %x and %x", i, n, *r.port, packets[i], got, sent, want, wanted)
		}
	}
	left, twin, last := r.vector, r.vector, (n-1)%vectorSize+1 // the columns that Forward has left
	if left.findAdjacencies(view.Groups, last) != twin.findAdjacenciesGo(view.Groups, 0, last) || left != twin {
		t.Fatalf("findAdjacencies and its twin differ on %x", packets)
	}
	return decisions
}

func TestStagesAgreeWithTheirTwinsOnEverySetting(t *testing.T) {
	r, addresses := newMaze(t)
	random := rand.New(rand.NewPCG(5, 5))
	var seen [Actions]int
	for round := range 50 * settings {
		r.configure(round)
		odd, sixes := 1+random.IntN(10), random.IntN(5)
		packets := make([][]byte, 1+random.IntN(MaxBatch/2))
		for i := range packets {
			packets[i] = randomPacket(random, addresses[(sixes+random.IntN(4))/4], odd)
		}
		for _, d := range r.checkAgainstTwins(t, packets) {
			seen[d.Action()]++
		}
	}
	if slices.Contains(seen[:], 0) {
		t.Errorf("some action was never taken: %v", seen)
	}
}

// A stage that made exceptions of all its packets would be right, and slow.
func TestOrdinaryPacketsAreNoExceptions(t *testing.T) {
	r, addresses := newMaze(t)
	random := rand.New(rand.NewPCG(6, 6))
	groups := r.views.Load().Groups
	for value := range fib.Value(400) {
		if groups.of(10+value).Action != Transmit { // only decide takes such a route as a way back
			groups[10+value].Store(groups.of(1))
		}
	}
	for _, rpf := range []RPF{NoRPF, Strict, Loose} {
		r.views.Load().Ports[0].RPF = rpf
		var packets [][]byte
		for len(packets) < 10*vectorSize {
			family := addresses[random.IntN(2)]
			p := randomPacket(random, family[:400], math.MaxInt)
			var decision [1]Decision
			r.Forward(0, r.place(p), decision[:])
			// With a route's MTU of 68, only decide knows that IPv6 may send 1280.
			if decision[0].Action() == Transmit && r.adjacencies[0].MTU > 68 {
				packets = append(packets, p)
			}
		}
		for batch := range slices.Chunk(packets, vectorSize) {
			frames, decisions := r.place(batch...), make([]Decision, vectorSize)
			r.Forward(0, frames, decisions)
			if exceptions := r.rewrite(r.memory.Base(), frames, decisions); exceptions != 0 {
				t.Fatalf("with rp_filter %d, the exceptions are %064b", rpf, exceptions)
			}
		}
	}
}

func TestECMPSharesFlowsByWeight(t *testing.T) {
	r := newRouter(t)
	view := r.views.Load()
	weights := []uint32{1, 5, 2, 8}
	var paths []Adjacency
	for port, weight := range weights {
		paths = append(paths, Adjacency{Gateway: view.Groups.of(1).first.Gateway, MTU: 1500, Decision: Transmit.To(port), Weight: weight})
	}
	view.Groups[1].Store(NewGroup(paths))
	for _, host := range []struct {
		from, to string
		varied   []int // the offsets of 16 bits that tell flows apart
	}{
		{"198.18.3.2", "198.19.0.1", []int{source4 + 2, destination4 + 2, ports4, ports4 + 2}},
		{"2001:db8::1", "2001:db8:1::1", []int{source6 + 6, source6 + 14, destination6 + 6, destination6 + 14, ports6, ports6 + 2}},
	} {
		for _, at := range host.varied {
			p := craft.Packet{ToMAC: inMAC, From: netip.MustParseAddr(host.from), To: netip.MustParseAddr(host.to), TTL: 9}.Bytes()
			const flowsPerWeight = 500
			counts := make([]float64, len(weights))
			for flow := range 16 * flowsPerWeight {
				be.PutUint16(p[at:], uint16(1024+flow))
				mendChecksum(p)
				var decision [1]Decision
				r.Forward(0, r.place(p), decision[:])
				counts[decision[0].Port()]++
			}
			for i, weight := range weights {
				if want := float64(flowsPerWeight * weight); math.Abs(counts[i]-want) > 4*math.Sqrt(want) {
					t.Errorf("from %s, flows that differ at byte %d are shared %v, want as %v", host.from, at, counts, weights)
				}
			}
		}
	}
}

// A reload brings a view with fewer groups, while the columns still hold the old one's values.
func TestExceptionsOutliveAView(t *testing.T) {
	r, addresses := newMaze(t)
	r.checkAgainstTwins(t, [][]byte{randomPacket(rand.New(rand.NewPCG(7, 7)), addresses[0][:400], math.MaxInt)})
	r.views.Store(newRouter(t).views.Load())
	r.checkAgainstTwins(t, [][]byte{make([]byte, 60)})
}

// FuzzForward puts a packet among ordinary ones, in any lane and on any setting.
func FuzzForward(f *testing.F) {
	r, addresses := newMaze(f)
	random := rand.New(rand.NewPCG(3, 3))
	var ordinary [][]byte
	for i := range 11 {
		ordinary = append(ordinary, randomPacket(random, addresses[i/8], math.MaxInt))
	}
	for i := range 200 {
		f.Add(randomPacket(random, addresses[i%2], 2), i%4 != 0, uint8(random.Uint32()), uint8(i))
	}
	f.Fuzz(func(t *testing.T, p []byte, mend bool, setting, place uint8) {
		p = slices.Clone(p[:min(len(p), 2000)])
		if mend {
			mendChecksum(p)
		}
		packets := slices.Clone(ordinary)
		packets[int(place)%len(packets)] = p
		r.configure(int(setting))
		r.checkAgainstTwins(t, packets)
	})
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
