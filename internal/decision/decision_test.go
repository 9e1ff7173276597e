package decision

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
	"unsafe"
)

const ms = time.Millisecond

func TestEveryAlgorithmsStateFits(t *testing.T) {
	for i, size := range []uintptr{unsafe.Sizeof(REDState{}), unsafe.Sizeof(PIEState{}), unsafe.Sizeof(CoDelState{}), unsafe.Sizeof(cobaltState{}), unsafe.Sizeof(curveChoice{})} {
		if size > unsafe.Sizeof(State{}) {
			t.Errorf("state %d takes %d bytes", i, size)
		}
	}
}

func newCurve(t *testing.T, minTh, maxTh float64, s REDSettings, curve func(x float64) float64) *RED {
	t.Helper()
	s.PacketRate, s.MeanPacket, s.Limit = 1000, cmp.Or(s.MeanPacket, 1000), cmp.Or(s.Limit, MaxQueue)
	r, err := NewRED(Curve{Fill: func(table *Table, _, _ float64) error {
		return table.Fill(minTh, maxTh, false, func(avg float64) (float64, error) { return curve((avg - minTh) / (maxTh - minTh)), nil })
	}}, s)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func straight(x float64) float64 { return 0.1 * x }

func decideBytes(r *RED, q *Ring, queue, queued int, lengths []int32) Verdicts {
	words := make(Lengths, len(lengths))
	for i, length := range lengths {
		words[i] = uint64(i)<<24 | uint64(length)
	}
	return decideLengths(r, q, queue, queued, words)
}

func decideLengths(r *RED, q *Ring, queue, queued int, lengths Lengths) Verdicts {
	if q.Packets, q.Bytes = queue, queued; r.Decide(q, 0, lengths) {
		return Verdicts{}
	}
	return q.Verdicts
}

// Both draw one number for each packet, so they must agree on every one.
func TestABatchIsDecidedAsItsPacketsAreSingly(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 7))
	for i := range 4 {
		r := newCurve(t, 30, 90, REDSettings{Weight: 0.02, Wait: i&1 != 0, Bytes: i&2 != 0}, straight)
		var ring Ring
		var state State
		q, seen := Queue{InverseShare: 1 << ShareShift}, Verdicts{}
		for batch := range 5000 {
			q.Packets = max(batch%150-20, 0)
			q.Bytes = 800 * q.Packets
			lengths := make([]int32, 1+random.IntN(MaxBatch))
			for j := range lengths {
				lengths[j] = 60 + random.Int32N(1455)
			}
			got, want := decideBytes(r, &ring, q.Packets, q.Bytes, lengths), Verdicts{}
			for j, length := range lengths {
				q.Length, q.Idle = int(length), q.Packets == 0
				switch r.Arrive(&state, &q) {
				case Pass:
					q.Packets, q.Bytes = q.Packets+1, q.Bytes+q.Length
				case Signal:
					want.Early |= 1 << j
				default:
					want.Forced |= 1 << j
				}
			}
			if got != want || ring.Bytes != q.Bytes || ring.Packets != q.Packets {
				t.Fatalf("case %d, batch %d: %+v, and singly %+v", i, batch, got, want)
			}
			seen.Early, seen.Forced = seen.Early|got.Early, seen.Forced|got.Forced
		}
		if seen.Early == 0 || seen.Forced == 0 {
			t.Errorf("case %d saw only %+v", i, seen)
		}
	}
}

func TestAQuarterOfTheLinkSeesFourTimesItsQueue(t *testing.T) {
	r := newCurve(t, 30, 90, REDSettings{Weight: 0.02, Bytes: true}, straight)
	var drops [2]float64
	for i, n := range []int{1, 4} {
		var state State
		q := Queue{Length: 1000, Packets: 5, Bytes: 60_000 / n, InverseShare: int64(n) << ShareShift, Random: NewRandom(uint64(n))}
		for range 300_000 {
			if r.Arrive(&state, &q) == Signal {
				drops[i]++
			}
		}
	}
	if math.Abs(drops[1]/drops[0]-1) > 0.03 || drops[0] == 0 {
		t.Errorf("%v drops", drops)
	}
}

func TestGraceAndDropGapHoldDropsBack(t *testing.T) {
	r := newCurve(t, 10, 1000, REDSettings{Weight: 1, Grace: 27 * ms, DropGap: 6 * ms}, func(float64) float64 { return 1 })
	var state State
	var drops []time.Duration
	for q := (Queue{Length: 1000, Now: time.Second}); q.Now < 1100*ms; q.Now += ms {
		if q.Packets = 50; q.Now == time.Second || q.Now == 1050*ms {
			q.Packets = 5
		}
		if r.Arrive(&state, &q) != Pass {
			drops = append(drops, q.Now/ms-1000)
		}
	}
	if want := []time.Duration{27, 33, 39, 45, 77, 83, 89, 95}; !slices.Equal(drops, want) {
		t.Errorf("drops at %d ms, want %d", drops, want)
	}
}

func TestByteModeFollowsItsFormulas(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	sizes := [...]int32{100, 500, 1500}
	for _, weight := range []float64{0.001, 0.05} {
		d := newCurve(t, 30, 300, REDSettings{Weight: weight, Bytes: true}, straight)
		var r Ring
		var avg float64
		var offered, dropped [len(sizes)]float64
		for i := range 20_000 {
			queued := 1000 * (5 + 100*(i/500%2))
			lengths, kinds := make([]int32, 1+random.IntN(MaxBatch)), [MaxBatch]int{}
			for j := range lengths {
				kinds[j] = random.IntN(len(sizes))
				lengths[j] = sizes[kinds[j]]
			}
			v := decideBytes(d, &r, 10, queued, lengths).Dropped()
			for j, length := range lengths {
				avg += weight * (float64(queued)/1000 - avg)
				offered[kinds[j]]++
				if v>>j&1 != 0 {
					dropped[kinds[j]]++
				} else {
					queued += int(length)
				}
			}
			if got := d.Average(&r.REDState, 0, 1); math.Abs(got-avg) > 1e-6 {
				t.Fatalf("weight %g, batch %d: the average is %v, want %v", weight, i, got, avg)
			}
		}
		for kind, size := range sizes {
			perByte := dropped[kind] / offered[kind] / float64(size)
			if want := dropped[1] / offered[1] / float64(sizes[1]); math.Abs(perByte/want-1) > 0.1 || dropped[kind] == 0 {
				t.Errorf("weight %g: %v of %v packets of the sizes %v were dropped", weight, dropped, offered, sizes)
			}
		}
	}
}

func TestCobaltCountRisesAndFallsOnOneSchedule(t *testing.T) {
	p, c := NewCobalt(5*ms, 100*ms, ms/10, false), new(State)
	signals, due := 0, 1100*ms
	for now := time.Second; now < 4*time.Second; now += 10 * time.Microsecond {
		if p.Depart(c, &Queue{Now: now, Sojourn: 6 * ms, Packets: 1}) == Signal {
			if (now - due).Abs() > 30*time.Microsecond {
				t.Fatalf("signal %d came at %v, want %v", signals+1, now, due)
			}
			signals++
			due += time.Duration(float64(100*ms) / math.Sqrt(float64(signals+1)))
		}
	}
	// The count is (t / 2 intervals)², so in half the time it falls to a quarter.
	peak, state := as[cobaltState](c).count, as[cobaltState](c)
	if p.Depart(c, &Queue{Now: 5500 * ms, Sojourn: ms, Packets: 1}) != Pass || signals < 200 || state.count < peak/5 || state.count > peak*3/10 {
		t.Errorf("after %d signals the count fell from %d to %d", signals, peak, state.count)
	}
}

func TestBlueRisesOnOverflowAndFallsWhileEmpty(t *testing.T) {
	p, c, q := NewCobalt(5*ms, 100*ms, ms/10, false), new(State), Queue{Packets: 1}
	now := time.Second
	for range 64 * 3 { // only every third is over a target after the last
		now += 2 * ms
		p.Overflowed(c, now)
	}
	share := func() float64 {
		drops := 0
		for range 100_000 {
			if q.Now = now; p.Depart(c, &q) == Early {
				drops++
			}
		}
		return float64(drops) / 100_000
	}
	full := share()
	p.Emptied(c, now)
	now += 512 * 5 * ms
	if later := share(); math.Abs(full-0.25) > 0.01 || math.Abs(later-0.125) > 0.01 {
		t.Errorf("BLUE dropped %.3f after 64 rises, and %.3f after 512 falls", full, later)
	}
}

func TestCobaltAllowsTwoPacketsForEachBulkFlowOnlyBehindTheBottleneck(t *testing.T) {
	for _, c := range []struct {
		ingress, drops bool
		sojourn        time.Duration
	}{{false, true, 60 * ms}, {true, false, 64 * ms}, {true, true, 65 * ms}} {
		p, state, drops := NewCobalt(5*ms, 100*ms, ms, c.ingress), new(State), false
		for now := time.Second; now < 2*time.Second; now += ms {
			drops = drops || p.Depart(state, &Queue{Now: now, Sojourn: c.sojourn, Packets: 1, BulkFlows: 32}) != Pass
		}
		if drops != c.drops {
			t.Errorf("%+v: it drops: %v", c, drops)
		}
	}
}
