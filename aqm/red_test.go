package aqm

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

type decider interface {
	Decide(Batch) Verdicts
	Emptied(time.Duration)
	Average(time.Duration, int) float64
}

// pair returns the fast decision and its twin, both at a load of 1.
func pair(t testing.TB, p Params) (*RED, *twin) {
	t.Helper()
	fast, err := NewRED(p)
	if err != nil {
		t.Fatal(err)
	}
	f, _ := formulaOf(p)
	if err := fast.Table().fill(f, 1); err != nil {
		t.Fatal(err)
	}
	return fast, &twin{formula: f, count: -1, random: rand.New(rand.NewPCG(7, 7))}
}

type outcome struct{ dropped, forced, marked, avg float64 }

// trace offers packets to a link that sends one a millisecond. The load may
// swing, and the gaps between batches are random.
type trace struct {
	packets, batch int
	load, swing    float64
}

func (tr trace) through(t *testing.T, d decider) (o outcome) {
	random := rand.New(rand.NewPCG(1, 2))
	var clock float64 // in packet times
	queue, batches := 0, tr.packets/tr.batch
	for i := range batches {
		load := tr.load * (1 + tr.swing*math.Sin(float64(i*tr.batch)/1500))
		before := int(clock)
		clock += float64(tr.batch) / load * (0.5 + random.Float64())
		if sent := int(clock) - before; sent < queue {
			queue -= sent
		} else if queue > 0 {
			d.Emptied(time.Duration(before+queue) * time.Millisecond)
			queue = 0
		}
		now := time.Duration(clock * float64(time.Millisecond))
		v := d.Decide(Batch{Now: now, Packets: tr.batch, Queue: queue, ECT: Mask(random.Uint64())})
		all := v.Dropped() | v.Marked
		if all.Count() != v.Early.Count()+v.Forced.Count()+v.Overflow.Count()+v.Marked.Count() || all>>tr.batch != 0 {
			t.Fatalf("verdicts %+v overlap or pass the batch's end", v)
		}
		queue += tr.batch - v.Dropped().Count()
		o.dropped += float64(v.Dropped().Count()) / float64(tr.packets)
		o.forced += float64(v.Forced.Count()) / float64(tr.packets)
		o.marked += float64(v.Marked.Count()) / float64(tr.packets)
		o.avg += d.Average(now, queue) / float64(batches)
	}
	return o
}

func near(got, want, tolerance float64) bool { return math.Abs(got-want) <= tolerance*math.Abs(want) }

func TestDecisionAgreesWithTwin(t *testing.T) {
	t.Parallel()
	paper := Params{MinTh: 30, MaxTh: 90, Limit: 250, Weight: 0.002}
	marking := paper
	marking.ECN = true
	for _, c := range []struct {
		name        string
		params      Params
		load, swing float64
	}{
		{"light", Params{MinTh: 300, MaxTh: 900, Limit: 2500, Weight: 0.002}, 1.02, 0},
		{"moderate", paper, 1.15, 0},
		{"heavy", paper, 2.5, 0},
		{"swinging", paper, 1, 0.7},
		{"marking", marking, 1.1, 0.1},
		{"short queue", Params{MinTh: 3, MaxTh: 9, Limit: 25, Weight: 0.002}, 1.3, 0},
		{"quick average", Params{MinTh: 30, MaxTh: 90, Limit: 100, Weight: 0.2}, 1.3, 0},
	} {
		for _, name := range []Algorithm{"red-le", "tr-red", "dl-red", "ref-red", "esared", "red", "gred"} {
			for _, spacing := range []Spacing{Uniform, Wait} {
				t.Run(fmt.Sprint(c.name, "/", name, "/", spacing), func(t *testing.T) {
					t.Parallel()
					p := c.params
					p.Algorithm, p.Spacing, p.Rate = name, spacing, 12*Mbit
					for _, batch := range []int{1, 23, 64} {
						fast, slow := pair(t, p)
						tr := trace{tracePackets, batch, c.load, c.swing}
						got, want := tr.through(t, fast), tr.through(t, slow)
						// Marks are too few for 2%: allow four standard deviations besides.
						noise := 4 * math.Sqrt(2*want.marked/tracePackets)
						if name == "esared" { // its marks come in clumps, and the twin's own differ by a tenth between seeds
							noise += 0.1 * want.marked
						}
						if want.dropped == 0 || !near(got.dropped, want.dropped, 0.02) || !near(got.avg, want.avg, 0.02) ||
							math.Abs(got.marked-want.marked) > 0.02*want.marked+noise {
							t.Errorf("batches of %d: got %+v, the twin %+v", batch, got, want)
						}
						t.Logf("batch %d: drops %+.2f%% average %+.2f%%", batch, 100*(got.dropped/want.dropped-1), 100*(got.avg/want.avg-1))
					}
				})
			}
		}
	}
}

const tracePackets = 400_000

// In a closed loop the overload fixes the drop rate whatever the decision does.
// Here the queue is put back before every batch, so a bias has nowhere to hide.
func TestDropRateAgreesWithTwinInAnOpenLoop(t *testing.T) {
	t.Parallel()
	for _, queue := range []int{32, 40, 60, 75} {
		for _, spacing := range []Spacing{Uniform, Wait} {
			for _, batch := range []int{1, 16, 40, 64} {
				fast, slow := pair(t, Params{Algorithm: "red-le", Rate: Gbit, MinTh: 30, MaxTh: 90, Limit: 250, Weight: 0.002, Spacing: spacing})
				var drops, avg [2]float64
				for i, d := range []decider{fast, slow} {
					for range 2_000_000 / batch {
						drops[i] += float64(d.Decide(Batch{Packets: batch, Queue: queue}).Dropped().Count())
						avg[i] += d.Average(0, queue)
					}
				}
				if !near(drops[0], drops[1], 0.02) || !near(avg[0], avg[1], 0.02) {
					t.Errorf("queue %d, %s, batches of %d: drops %v, summed averages %v", queue, spacing, batch, drops, avg)
				}
				t.Logf("queue %d %s batch %d: drops %+.2f%% average %+.2f%%", queue, spacing, batch, 100*(drops[0]/drops[1]-1), 100*(avg[0]/avg[1]-1))
			}
		}
	}
}

// Given the verdicts, the average is not random: every method must leave the
// value that the recurrence gives for them.
func TestAverageFollowsTheVerdictsExactly(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for _, weight := range []float64{1e-8, 1e-4, 0.002, 0.3, 1} {
		for _, scale := range []float64{1, 100, 10000} {
			fast, _ := pair(t, Params{Rate: Gbit, MinTh: 30 * scale, MaxTh: 90 * scale, Limit: int(250 * scale), Weight: weight, ECN: true})
			fast.Resume(0, 60*scale)
			want := 60 * scale
			for range 3000 {
				b := Batch{Packets: 1 + random.IntN(MaxBatch), Queue: 1 + random.IntN(int(120*scale)), ECT: Mask(random.Uint64())}
				dropped := fast.Decide(b).Dropped()
				for i := range b.Packets {
					want += weight * (float64(b.Queue) - want)
					if !dropped.Has(i) {
						b.Queue++
					}
				}
				if got := fast.Average(0, 1); math.Abs(got-want) > 1e-7*scale {
					t.Fatalf("weight %g, scale %g: average %.9f, want %.9f", weight, scale, got, want)
				}
			}
		}
	}
}

func TestAverageDecaysWhileIdle(t *testing.T) {
	fast, slow := pair(t, Params{Rate: 10 * Mbit, Weight: 0.002})
	for _, idle := range []time.Duration{0, 1, time.Millisecond, 777 * time.Millisecond, 1000 * time.Hour} {
		fast.Resume(0, 4)
		slow.avg = 4
		fast.Emptied(time.Second)
		slow.Emptied(time.Second)
		b := Batch{Now: time.Second + idle, Packets: 1}
		fast.Decide(b)
		slow.Decide(b)
		if got := fast.Average(b.Now, 0); math.Abs(got-slow.avg) > 1e-9 {
			t.Errorf("after %v the average is %v, want %v", idle, got, slow.avg)
		}
	}
}

func TestZeroAndOneAreCertain(t *testing.T) {
	for _, spacing := range []Spacing{Uniform, Wait} {
		for curve, want := range map[string]Mask{"0": 0, "1": ^Mask(0)} {
			fast, _ := pair(t, Params{Algorithm: Custom, Curve: curve, Rate: Gbit, MinTh: 1, MaxTh: 1000, Spacing: spacing})
			fast.Resume(0, 500)
			fast.Decide(Batch{Packets: 1, Queue: 500}) // takes the count from -1 to 0
			for i := range 100000 {
				n := 1 + i%MaxBatch
				if got := fast.Decide(Batch{Packets: n, Queue: 500}).Early; got != want>>(MaxBatch-n) {
					t.Fatalf("%s, p = %s: early drops %x in a batch of %d", spacing, curve, got, n)
				}
			}
		}
	}
}

func TestTailDrop(t *testing.T) {
	for queue, want := range map[int]Mask{0: 0, 95: 0, 97: 0b11000, 100: 0b11111, 150: 0b11111} {
		if got := TailDrop(Batch{Packets: 5, Queue: queue}, 100); got != (Verdicts{Overflow: want}) {
			t.Errorf("with %d waiting: %+v, want overflow %b", queue, got, want)
		}
	}
}
