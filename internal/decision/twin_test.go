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

func (t *byteTwin) decide(queue, queued int, ect Mask, lengths Lengths) (v Verdicts) {
	minTh, upper := t.table.Span()
	for i, length := range lengths {
		if queue > 0 {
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
		case hit && ect>>i&1 == 0:
			v.Early |= 1 << i
			continue
		case queue >= t.Limit:
			v.Overflow |= 1 << i
			continue
		case hit:
			v.Marked |= 1 << i
		}
		queue, queued = queue+1, queued+int(length)
	}
	return v
}

// The queue is set before every batch, so a bias has nowhere to hide. It sweeps from
// empty to past the upper end and the limit, and verdicts are counted by their place
// in the batch.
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
					s := REDSettings{Weight: weight, PacketRate: 1000, MeanPacket: 1000, Limit: 160, Wait: i == 3, Bytes: true}
					d, r := newCurve(t, 20, 90, s, curve), Ring{}
					random := rand.New(rand.NewPCG(1, 2))
					twin := byteTwin{s, d.table, 0, -1, rand.New(rand.NewPCG(3, 4))}
					var counts [2][4][2]float64 // by side, verdict and half of the batch
					lengths := make(Lengths, batch)
					for sent := 0; sent < 300_000; sent += batch {
						queued := int(max(45_000+65_000*math.Sin(float64(sent)/1000), 0))
						queue := (queued + 649) / 650
						r.ECT = Mask(random.Uint64() & random.Uint64())
						for j := range lengths {
							lengths[j] = [...]uint64{64, 600, 1514}[random.IntN(3)]
						}
						got := decideLengths(d, &r, queue, queued, lengths)
						for side, v := range []Verdicts{got, twin.decide(queue, queued, r.ECT, lengths)} {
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
	for _, mean := range []int{20, 1<<16 - 1} {
		s := REDSettings{Weight: 0.002, PacketRate: 1000, MeanPacket: mean, Limit: MaxQueue, Bytes: true}
		d, r := newCurve(t, 1000, 1e6, s, straight), Ring{}
		for range 20_000 {
			lengths := make([]int32, 1+random.IntN(MaxBatch))
			for i, most := 0, 1<<random.IntN(25); i < len(lengths); i++ {
				lengths[i] = int32(random.IntN(most))
			}
			decideBytes(d, &r, 10, random.IntN(1<<random.IntN(41)), lengths)
			if avg := d.Average(&r.REDState, 0, 1); avg < 0 || avg > 1.06*MaxQueue || r.count < -onePacket {
				t.Fatalf("mean %d: the average is %v and the count %d after %v", mean, avg, r.count, lengths)
			}
		}
	}
}
