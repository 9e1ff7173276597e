package decision

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
	"unsafe"
)

const ms = time.Millisecond

func TestAQueuesStateFitsACacheLine(t *testing.T) {
	if size := max(unsafe.Sizeof(RED{}), unsafe.Sizeof(PIE{}), unsafe.Sizeof(CoDel{}), unsafe.Sizeof(Cobalt{})); size > 64 {
		t.Errorf("a state takes %d bytes", size)
	}
}

func decideBytes(d *Decider, r *RED, queue, queued int, lengths []int32) Verdicts {
	words := make(Lengths, len(lengths))
	for i, length := range lengths {
		words[i] = uint64(i)<<24 | uint64(length)
	}
	return decideLengths(d, r, Batch{Packets: len(lengths), Queue: queue}, queued, words)
}

func decideLengths(d *Decider, r *RED, b Batch, queued int, lengths Lengths) Verdicts {
	accepted, queued := d.Accept(r, b.Now, b.Queue, queued, lengths)
	return d.DecideBytes(r, b, accepted, queued, lengths)
}

// With packets of the mean size, the four ways of deciding are one algorithm.
func TestBytesAndFlowsAgreeWithPacketsAtTheMeanSize(t *testing.T) {
	for _, wait := range []bool{false, true} {
		for _, queue := range []int{33, 60, 85} {
			packets := newDecider(t, 30, 90, false, REDSettings{Weight: 0.02, Wait: wait}, straight)
			bytes := newDecider(t, 30, 90, false, REDSettings{Weight: 0.02, Wait: wait, Bytes: true}, straight)
			var states [4]RED
			var drops [4]float64
			for range 1_000_000 {
				drops[0] += float64(packets.Decide(&states[0], Batch{Packets: 1, Queue: queue}).Early)
				drops[1] += float64(decideBytes(bytes, &states[1], queue, queue*1000, []int32{1000}).Early)
				if bytes.DecideFlow(&states[2], FlowArrival{Length: 1000, Packets: 5, Bytes: queue * 250, Stretch: 4 << StretchShift}) == Signal {
					drops[2]++
				}
				if bytes.DecideFIFO(&states[3], 0, 1000, 5, queue*1000) == Signal {
					drops[3]++
				}
			}
			if math.Abs(drops[1]/drops[0]-1) > 0.03 || math.Abs(drops[2]/drops[0]-1) > 0.03 || math.Abs(drops[3]/drops[0]-1) > 0.03 {
				t.Errorf("wait %v, queue %d: %v drops by packets, bytes, flow and FIFO", wait, queue, drops)
			}
		}
	}
}

func TestByteModeFollowsItsFormulas(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	sizes := [...]int32{100, 500, 1500}
	for _, weight := range []float64{0.001, 0.05} {
		d := newDecider(t, 30, 300, false, REDSettings{Weight: weight, Bytes: true}, straight)
		var r RED
		var avg float64
		var offered, dropped [len(sizes)]float64
		for i := range 60_000 {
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
			if got := d.Average(&r, 0, 1); math.Abs(got-avg) > 1e-6 {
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
	p, c, random := NewCobaltProfile(5*ms, 100*ms, ms/10), Cobalt{}, Random(1)
	signals, due := 0, 1100*ms
	for now := time.Second; now < 4*time.Second; now += 10 * time.Microsecond {
		if c.Decide(&p, &random, now, 6*ms) == Signal {
			if (now - due).Abs() > 30*time.Microsecond {
				t.Fatalf("signal %d came at %v, want %v", signals+1, now, due)
			}
			signals++
			due += time.Duration(float64(100*ms) / math.Sqrt(float64(signals+1)))
		}
	}
	// The count is (t / 2 intervals)², so in half the time it falls to a quarter.
	peak := c.count
	if c.Decide(&p, &random, 5500*ms, ms) != Pass || signals < 200 || c.count < peak/5 || c.count > peak*3/10 {
		t.Errorf("after %d signals the count fell from %d to %d", signals, peak, c.count)
	}
}

func TestBlueRisesOnOverflowAndFallsWhileEmpty(t *testing.T) {
	p, c, random := NewCobaltProfile(5*ms, 100*ms, ms/10), Cobalt{}, Random(1)
	now := time.Second
	for range 64 * 3 { // only every third is over a target after the last
		now += 2 * ms
		c.Overflowed(&p, now)
	}
	share := func() float64 {
		drops := 0
		for range 100_000 {
			if c.Decide(&p, &random, now, 0) == Early {
				drops++
			}
		}
		return float64(drops) / 100_000
	}
	full := share()
	c.Emptied(&p, now)
	now += 512 * 5 * ms
	c.Resumed(&p, now)
	if later := share(); math.Abs(full-0.25) > 0.01 || math.Abs(later-0.125) > 0.01 {
		t.Errorf("BLUE dropped %.3f after 64 rises, and %.3f after 512 falls", full, later)
	}
}
