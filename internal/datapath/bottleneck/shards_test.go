package bottleneck

import (
	"math"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// tower is a node below the root, and the plan and the load of each of its circuits.
type tower struct {
	rate, least, most, offered aqm.Rate
}

const (
	shardedRate   = 3 * aqm.Gbit
	towerCircuits = 10
)

// shardedRun offers the towers' loads to a port that some workers serve, each up to 100 µs late. It
// returns the Mbit/s of each tower, the most packets that waited, and the longest wait in the first tower.
func shardedRun(t *testing.T, workers int, towers []tower) (rates []float64, mostWaiting int, longest time.Duration) {
	const warm, end, tick = 100 * time.Millisecond, 400 * time.Millisecond, 10 * time.Microsecond
	files := new(subscriber.Tree)
	for i, tw := range towers {
		files.Nodes = append(files.Nodes, subscriber.Node{Name: strconv.Itoa(i), Parent: subscriber.Root, Max: [2]aqm.Rate{tw.rate, tw.rate}})
		for j := range towerCircuits {
			plan, address := subscriber.Plan{Min: tw.least, Max: tw.most}, netip.AddrFrom4([4]byte{198, 19, byte(i), byte(j)})
			files.Circuits = append(files.Circuits, subscriber.Circuit{
				ID: address.String(), Parent: int32(i), Addresses: []netip.Prefix{netip.PrefixFrom(address, 32)}, Plan: [2]subscriber.Plan{plan, plan},
			})
		}
	}
	layout, err := tree.NewLayout(files, nil)
	if err != nil {
		t.Fatal(err)
	}
	port := spec.Bottleneck{Params: aqm.Params{Algorithm: aqm.DropTail, Rate: shardedRate, Limit: 8000}}
	r := newRigWith(t, 1<<16)
	var shards []*Bottleneck
	for _, who := range new(tree.Shards).Split(Subscribers{Layout: layout, Direction: subscriber.Down, Given: port.Params}, workers) {
		b, err := New(resolve(t, port), who, &r.frames, r)
		if err != nil {
			t.Fatal(err)
		}
		shards = append(shards, b)
	}
	if got := shards[0].Tree().Shards(workers); got != workers {
		t.Fatalf("%d of %d workers serve the port", got, workers)
	}
	rates = make([]float64, len(towers))
	sent := func(frames []frame.Frame) {
		for _, f := range frames {
			if to := r.frames.Head(f)[32]; r.now >= warm {
				rates[to] += 8 * float64(f.Len()) / (end - warm).Seconds() / 1e6
				if to == 0 {
					longest = max(longest, r.now-r.taken[r.frames.Slot(f)])
				}
			}
		}
		r.Free(frames)
	}
	random, due := rand.New(rand.NewPCG(1, 2)), make([]float64, len(files.Circuits))
	parts, wakes, out := make([][]frame.Frame, workers), make([]time.Duration, workers), make([]frame.Frame, 256)
	for ; r.now < end; r.now += tick {
		for i := range due {
			for due[i] += float64(towers[i/towerCircuits].offered) * tick.Seconds() / 8 / 1500; due[i] > random.Float64(); due[i]-- {
				f := r.frame([]byte{12: 0x08, 14: 0x45, 23: 17, 30: 198, 19, byte(i / towerCircuits), byte(i % towerCircuits)}, 1500)
				shards[0].Tree().Classify([]frame.Frame{f}, parts)
			}
		}
		waiting := 0
		for i, b := range shards {
			if r.now >= wakes[i] {
				sent(b.Admit(r.now, parts[i], true, len(out)))
				if b.Next() <= r.now {
					sent(out[:b.Dequeue(r.now, out)])
				}
				parts[i], wakes[i] = parts[i][:0], r.now+time.Duration(random.IntN(100_000))
			}
			waiting += b.Waiting()
		}
		mostWaiting = max(mostWaiting, waiting)
	}
	return rates, mostWaiting, longest
}

func TestShardsShareAPortAsOneTreeDoes(t *testing.T) {
	const mbit, gbit = aqm.Mbit, aqm.Gbit
	flooded := func(rate, least aqm.Rate) tower { return tower{rate, least, gbit, 400 * mbit} }
	light := tower{gbit, 0, gbit, mbit}
	for name, towers := range map[string][]tower{
		"the port has room":     {flooded(500*mbit, 0), flooded(gbit, 0), light, light},
		"weights of 1 to 9":     {flooded(gbit/2, 0), flooded(4500*mbit, 0), flooded(gbit/2, 0), flooded(4500*mbit, 0)},
		"one shard is busy":     {light, flooded(10*gbit, 0), light, flooded(5*gbit, 0)},
		"minimums in one shard": {flooded(3*gbit, 200*mbit), flooded(3*gbit, 0), light, flooded(3*gbit, 0)},
		"minimums are oversold": {flooded(10*gbit, 300*mbit), flooded(10*gbit, 100*mbit), flooded(10*gbit, 0), light},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			want, wantWaiting, _ := shardedRun(t, 1, towers)
			for _, workers := range []int{2, 4} {
				got, waiting, longest := shardedRun(t, workers, towers)
				var sum, wantSum float64
				for i := range got {
					if sum, wantSum = sum+got[i], wantSum+want[i]; math.Abs(got[i]-want[i]) > 0.01*float64(shardedRate/mbit) {
						t.Errorf("on %d workers the towers get %.0f Mbit/s, and on one %.0f", workers, got, want)
					}
				}
				if math.Abs(sum/wantSum-1) > 0.005 || waiting > wantWaiting+256 {
					t.Errorf("%d workers send %.0f Mbit/s and hold %d packets, and one %.0f and %d", workers, sum, waiting, wantSum, wantWaiting)
				}
				if towers[0] == light && longest > 2*time.Millisecond {
					t.Errorf("on %d workers a packet of a light tower waits %v", workers, longest)
				}
			}
		})
	}
}
