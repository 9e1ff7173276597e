package decision

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
)

// byteTwin is byte mode by its formulas: floats, and a random number for each packet.
type byteTwin struct {
	REDSettings
	table      *Table
	avg, count float64
	random     *rand.Rand
}

func (t *byteTwin) decide(b Batch, queued int, lengths Lengths) (v Verdicts) {
	minTh, upper := t.table.Span()
	for i, length := range lengths {
		if b.Queue > 0 {
			t.avg += t.Weight * (float64(queued)/float64(t.MeanPacket) - t.avg)
		}
		size, gap, hit := float64(length)/float64(t.MeanPacket), 1/t.table.At(t.avg), false
		switch {
		case t.avg < minTh:
			t.count = -1
		case t.avg >= upper:
			t.count = 0
			v.Forced |= 1 << i
			continue
		case t.Wait:
			hit = t.count+1 >= gap && t.random.Float64() < size/max(2*gap-1-t.count, 1)
			t.count += size
		default:
			hit = t.random.Float64() < size/max(gap-1-t.count, 1)
			t.count += size
		}
		if hit {
			t.count = 0
		}
		switch {
		case hit && b.ECT>>i&1 == 0:
			v.Early |= 1 << i
			continue
		case b.Queue >= t.Limit:
			v.Overflow |= 1 << i
			continue
		case hit:
			v.Marked |= 1 << i
		}
		b.Queue, queued = b.Queue+1, queued+int(length)
	}
	return v
}

// The queue is set before every batch, so a bias has nowhere to hide. It sweeps from
// empty to past the upper end and the limit, and verdicts are counted by their place
// in the batch, where a wrong use of the one random number would show.
func TestByteModeAgreesWithTwin(t *testing.T) {
	curves := map[string]func(float64) float64{
		"straight": straight,
		"step":     func(x float64) float64 { return 0.01 + 0.5*math.Floor(x+0.3) },
		"falling":  func(x float64) float64 { return 0.3 * (1 - x) },
	}
	for name, curve := range curves {
		for i, weight := range []float64{0.001, 0.01, 0.05, 0.01} {
			for _, batch := range []int{1, 8, 61} {
				t.Run(fmt.Sprintf("%s/%d/batch=%d", name, i, batch), func(t *testing.T) {
					t.Parallel()
					s := REDSettings{Weight: weight, PacketRate: 1000, MeanPacket: 1000, Limit: 160, Wait: i == 3, ECN: true, Bytes: true}
					table := newDecider(t, 20, 90, false, s, curve).table
					d, r := NewDecider(NewREDProfile(s, table), 1), NewRED()
					random := rand.New(rand.NewPCG(1, 2))
					twin := byteTwin{s, table, 0, -1, rand.New(rand.NewPCG(3, 4))}
					var counts [2][4][2]float64 // by side, verdict and half of the batch
					lengths := make(Lengths, batch)
					for sent := 0; sent < 1_000_000; sent += batch {
						queued := int(max(45_000+65_000*math.Sin(float64(sent)/1000), 0))
						b := Batch{Packets: batch, Queue: (queued + 649) / 650, ECT: Mask(random.Uint64() & random.Uint64())}
						for j := range lengths {
							lengths[j] = [...]uint64{64, 600, 1514}[random.IntN(3)]
						}
						got := decideLengths(&d, &r, b, queued, lengths)
						for side, v := range []Verdicts{got, twin.decide(b, queued, lengths)} {
							for kind, mask := range []Mask{v.Early, v.Marked, v.Forced, v.Overflow} {
								counts[side][kind][0] += float64((mask & firstPackets((batch+1)/2)).Count())
								counts[side][kind][1] += float64((mask >> ((batch + 1) / 2)).Count())
							}
						}
					}
					for kind := range counts[0] {
						for half, got := range counts[0][kind] {
							if want := counts[1][kind][half]; math.Abs(got-want) > 0.01*want+4*math.Sqrt(got+want) || got == 0 && kind+half == 0 {
								t.Fatalf("early, marked, forced and overflow are %v, and the twin's %v", counts[0], counts[1])
							}
						}
					}
				})
			}
		}
	}
}

func TestExtremeLengthsStayWithinTheFixedPoint(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for _, mean := range []int{20, maxLength} {
		s := REDSettings{Weight: 0.002, PacketRate: 1000, MeanPacket: mean, Limit: MaxQueue, Bytes: true}
		d, r := NewDecider(NewREDProfile(s, newDecider(t, 1000, 1e6, false, s, straight).table), 1), NewRED()
		for range 20_000 {
			lengths := make([]int32, 1+random.IntN(MaxBatch))
			for i, most := 0, 1<<random.IntN(25); i < len(lengths); i++ {
				lengths[i] = int32(random.IntN(most))
			}
			decideBytes(&d, &r, 10, random.IntN(1<<random.IntN(41)), lengths)
			if avg := d.Average(&r, 0, 1); avg < 0 || avg > MaxQueue+1 || r.count < -onePacket {
				t.Fatalf("mean %d: the average is %v and the count %d after %v", mean, avg, r.count, lengths)
			}
		}
	}
}

// A lease outlives its batch, so whatever changes its premises must end it.
func TestALeaseEndsWithItsPremises(t *testing.T) {
	p := 0.0
	curve := Curve{Rate: 1, LoadWindow: ms, Fill: func(t *Table, _, _ float64) error {
		return t.Fill(10, 100, false, func(float64) (float64, error) { return p, nil })
	}}
	for name, change := range map[string]func(*Compiled) *RED{
		"a new table": func(c *Compiled) *RED {
			p = 1
			if err := c.tuner.Retune(&c.decider, func(use func(Sample)) { use(Sample{Now: ms, Offered: 1}) }); err != nil {
				t.Fatal(err)
			}
			return &c.state
		},
		"a new average": func(c *Compiled) *RED {
			c.state.Resume(0, 100.5)
			return &c.state
		},
		"another queue": func(*Compiled) *RED { return &RED{avg: toFixed(100.5)} },
	} {
		p = 0
		c, err := Compile(curve, REDSettings{Weight: 0.005, PacketRate: 1000, MeanPacket: 1000, Limit: 1000}, 1)
		if err != nil {
			t.Fatal(err)
		}
		c.state.Resume(0, 99.99)
		b := Batch{Packets: octet, Queue: 50}
		if v := c.decider.Decide(&c.state, Batch{Packets: 1, Queue: 100}); v != (Verdicts{}) || c.decider.lease.credit < octet {
			t.Fatalf("%s: the verdicts are %+v, and the lease is %+v", name, v, c.decider.lease)
		}
		if c.decider.Decide(change(c), b).Dropped()&1 == 0 {
			t.Errorf("after %s the first packet passed", name)
		}
	}
}
