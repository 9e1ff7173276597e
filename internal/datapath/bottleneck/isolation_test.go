package bottleneck

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/spec"
)

func isolated(algorithm aqm.Algorithm, isolate aqm.Isolation) spec.Bottleneck {
	return spec.Bottleneck{Params: aqm.Params{Algorithm: algorithm, Isolate: isolate, Rate: 10 * aqm.Mbit}}
}

// shares runs the sources for two seconds and then measures three. It returns the
// share of the link for each hundred of source ports.
func (r *rig) shares(sources []source) (shares [4]float64) {
	r.offer(2*time.Second, sources)
	r.sent = func(f frame.Frame) { shares[r.portOf(f)/100] += float64(8*f.Len()) / 3 / 10e6 }
	r.offer(3*time.Second, sources)
	return shares
}

func TestHostsShareEquallyWhicheverEndTheyAre(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name      string
		one, many func(flow uint8) (from, to uint8)
		nat       bool
	}{
		{"two clients of one server", func(uint8) (uint8, uint8) { return 1, 1 }, func(uint8) (uint8, uint8) { return 2, 1 }, false},
		{"one server of two clients", func(uint8) (uint8, uint8) { return 1, 1 }, func(uint8) (uint8, uint8) { return 1, 2 }, false},
		{"a host that sends to many", func(uint8) (uint8, uint8) { return 1, 1 }, func(i uint8) (uint8, uint8) { return 2, 10 + i }, false},
		{"a host that fetches from many", func(uint8) (uint8, uint8) { return 1, 1 }, func(i uint8) (uint8, uint8) { return 10 + i, 2 }, false},
		{"behind NAT", func(uint8) (uint8, uint8) { return 1, 1 }, func(i uint8) (uint8, uint8) { return 1, 1 + i%2 }, true},
	} {
		for _, algorithm := range []aqm.Algorithm{aqm.DropTail, "red-le", aqm.PIEQueue, aqm.CoDelQueue, aqm.CakeQueue} {
			r := newRig(t, isolated(algorithm, aqm.IsolateHosts))
			from, to := c.one(0)
			sources := []source{{udp(from, to, 0, 0, 0), 1250, 1700 * time.Microsecond, 0}}
			for i := range uint8(16) {
				from, to := c.many(i)
				sources = append(sources, source{udp(from, to, 100+uint16(i), 0, 0), 1250, 12 * ms, time.Duration(i) * 700 * time.Microsecond})
			}
			if c.nat {
				r.origin = func(headers []byte) *frame.Origin {
					return &frame.Origin{Address: [16]byte{198, 19, 0, min(headers[35], 1)}, AddressLen: 4}
				}
			}
			if got := r.shares(sources); math.Abs(got[0]-0.5) > 0.02 || math.Abs(got[1]-0.5) > 0.02 {
				t.Errorf("%s, %s: one flow got %.3f of the link and sixteen got %.3f", c.name, algorithm, got[0], got[1])
			}
			if !c.nat {
				continue
			}
			found := false
			for _, talker := range r.state().Busiest.All() {
				found = found || talker.Source == netip.MustParseAddr("198.19.0.1") && talker.Flows == 16 && math.Abs(talker.BitsPerSecond/5e6-1) < 0.1
			}
			if !found {
				t.Errorf("%s: the busiest are %+v", algorithm, r.state().Busiest.All())
			}
		}
	}
}

func TestAFloodNeitherDelaysNorDropsASparseFlow(t *testing.T) {
	t.Parallel()
	for _, s := range pairings(10 * aqm.Mbit) {
		if s.Isolate == aqm.IsolateNone {
			continue
		}
		s.Limit = 200
		r := newRig(t, s)
		var arrived int
		r.sent = func(f frame.Frame) {
			if r.portOf(f) != 100 {
				return
			}
			if wait := r.now - time.Duration(arrived)*20*ms; wait > 2*ms {
				t.Fatalf("%s: small packet %d waited %v, or one before it was lost", nameOf(s), arrived, wait)
			}
			arrived++
		}
		r.offer(time.Second, []source{{udp(2, 1, 100, 0, 0), 100, 20 * ms, 0}, {udp(1, 1, 1, 0, 0), 1250, 400 * time.Microsecond, 0}})
		top := r.state().Busiest.All()
		if arrived != 50 || len(top) < 2 || top[0].BitsPerSecond < 8e6 || s.Isolate == aqm.IsolateFlows && top[0].SourcePort != 1 {
			t.Errorf("%s: %d of 50 small packets arrived, and the busiest are %+v", nameOf(s), arrived, top)
		}
	}
}

func TestThresholdsMeanTheSameDelayForAnyNumberOfFlows(t *testing.T) {
	s := isolated("red", aqm.IsolateNone)
	s.MinTh, s.MaxTh, s.Weight, s.Limit = 60, 180, 0.02, 1000
	sojourn := func(isolate aqm.Isolation, flows int) time.Duration {
		s.Isolate = isolate
		r := newRig(t, s)
		var sources []source
		for i := range flows {
			sources = append(sources, source{udp(1, 1, uint16(i), 0, 0), 1250, time.Duration(flows) * 909 * time.Microsecond, time.Duration(i) * 909 * time.Microsecond})
		}
		r.offer(5*time.Second, sources)
		return r.meanSojourn(func() { r.offer(10*time.Second, sources) })
	}
	want := sojourn(aqm.IsolateNone, 1)
	for _, flows := range []int{1, 4, 16} {
		if got := sojourn(aqm.IsolateFlows, flows); (got - want).Abs() > want/10 {
			t.Errorf("%d flows wait %v, and a single queue %v", flows, got, want)
		}
	}
}

func TestTinsHavePriorityUpToTheirRates(t *testing.T) {
	const cs1, af41, ef = 8 << 2, 34 << 2, 46 << 2
	for _, c := range []struct {
		diffserv aqm.Diffserv
		classes  []uint8
		want     [4]float64
	}{
		{aqm.BestEffort, []uint8{0, ef}, [4]float64{0.5, 0.5}},
		{aqm.Diffserv3, []uint8{0, cs1, ef}, [4]float64{11.0 / 16, 1.0 / 16, 0.25}},
		{aqm.Diffserv3, []uint8{0, af41}, [4]float64{0.5, 0.5}},
		{aqm.Diffserv3, []uint8{cs1}, [4]float64{1}},
		{aqm.Diffserv4, []uint8{0, cs1, af41, ef}, [4]float64{3.0 / 16, 1.0 / 16, 0.5, 0.25}},
	} {
		s := isolated(aqm.CakeQueue, aqm.IsolateFlows)
		s.Diffserv = c.diffserv
		var sources []source
		for i, tos := range c.classes {
			sources = append(sources, source{udp(1, 1, uint16(100*i), tos, 0), 1250, 900 * time.Microsecond, 0})
		}
		got := newRig(t, s).shares(sources)
		for i := range got {
			if math.Abs(got[i]-c.want[i]) > 0.03 {
				t.Errorf("%s, classes %v: the shares are %.3f, want %.3f", c.diffserv, c.classes, got, c.want)
				break
			}
		}
	}
}

func TestCountingBytesSparesSmallPackets(t *testing.T) {
	for count, within := range map[aqm.Count][2]float64{aqm.CountBytes: {0.02, 0.1}, aqm.CountPackets: {0.7, 1.4}} {
		s := isolated("red-le", aqm.IsolateNone)
		s.Count, s.MinTh = count, 20
		r := newRig(t, s)
		got := r.shares([]source{{udp(1, 1, 0, 0, 0), 1500, 1200 * time.Microsecond, 0}, {udp(1, 1, 100, 0, 0), 75, 403 * time.Microsecond, 0}})
		lostBig, lostSmall := 1-got[0], 1-got[1]/(75*8/403e-6/10e6)
		if ratio := lostSmall / lostBig; ratio < within[0] || ratio > within[1] {
			t.Errorf("counting %s, %.3f of the small packets and %.3f of those 20 times the size are lost", count, lostSmall, lostBig)
		}
	}
}

func TestPIESparesTwiceTheMeanPacketInBytes(t *testing.T) {
	s := isolated(aqm.PIEQueue, aqm.IsolateNone)
	s.Rate, s.Target = 64*aqm.Kbit, 15*ms
	r := newRig(t, s)
	r.offer(20*time.Second, []source{{udp(1, 1, 0, 0, 0), 100, 5 * ms, 0}})
	if got := r.state(); got.Drops.Early == 0 || got.Queue < 29 || got.Queue > 32 {
		t.Errorf("%d packets of 100 bytes wait, after %d drops; want 3000 bytes", got.Queue, got.Drops.Early)
	}
}

func TestPacketsThatNeedNotWaitBypassEveryKindOfQueue(t *testing.T) {
	for _, s := range []spec.Bottleneck{isolated(aqm.CoDelQueue, aqm.IsolateFlows), isolated("red", aqm.IsolateNone)} {
		s.Rate, s.Burst = aqm.Gbit, 20_000
		r := newRig(t, s)
		offer := func(packets, room int) (passed int) {
			batch := make([]frame.Frame, packets)
			for i := range batch { // three in four are of one flow
				batch[i] = r.frame(udp(1, 1, uint16(min(i%4, 1)), 0, 0), 1000)
			}
			sent := r.Admit(r.now, batch, false, room)
			if len(sent) > 0 && !slices.Equal(sent, batch) {
				t.Fatalf("%s: %v passed, of %v", nameOf(s), sent, batch)
			}
			r.Free(sent)
			return len(sent)
		}
		for range 1000 {
			if passed := offer(16, 16); passed != 16 || r.state().Queue != 0 {
				t.Fatalf("%s: with tokens for all, %d packets passed", nameOf(s), passed)
			}
			r.runTo(r.now + ms)
		}
		top := r.state().Busiest.All()
		if s.Isolate == aqm.IsolateFlows && (len(top) != 2 || top[0].SourcePort != 1 || math.Abs(top[0].BitsPerSecond/(top[0].BitsPerSecond+top[1].BitsPerSecond)-0.75) > 0.05) {
			t.Errorf("the busiest are %+v, want one flow with three quarters", top)
		}
		if got := [3]int{offer(16, 64), offer(16, 64), offer(1, 64)}; got != [3]int{16, 0, 0} {
			t.Errorf("%s: with tokens for one batch, %v passed", nameOf(s), got)
		}
		if r.runTo(r.now + ms); offer(16, 15) != 0 {
			t.Errorf("%s: more passed than the transmitter has room for", nameOf(s))
		}
	}
}
