package perf

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/perf/internal/work"
	"github.com/weir-router/weir/spec"
)

func must(b testing.TB, err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// per reports the time for each of the items in one operation.
func per(b *testing.B, items int, unit string) {
	b.ReportMetric(float64(b.Elapsed())/float64(b.N)/float64(items), "ns/"+unit)
}

func BenchmarkRing(b *testing.B) {
	b.Run("cores=1", func(b *testing.B) {
		work.RingOneCore(b.N)
		per(b, work.RingBurst, "element")
	})
	b.Run("cores=2", func(b *testing.B) {
		cpus := host.AllowedCPUs()
		must(b, work.RingTwoCores(b.N, cpus[0], cpus[len(cpus)-1]))
		per(b, work.RingBurst, "element")
	})
}

func BenchmarkDecision(b *testing.B) {
	for _, name := range []aqm.Algorithm{"red", "red-le", "ref-red", "esared", aqm.Custom} {
		b.Run("aqm="+string(name), func(b *testing.B) {
			d, err := work.NewDecision(name)
			must(b, err)
			b.ResetTimer()
			d.Run(b.N)
			per(b, work.Burst, "packet")
		})
	}
	for _, rate := range []aqm.Rate{50 * aqm.Mbit, 10 * aqm.Gbit} {
		for _, batch := range []int{1, 8, 64} {
			var port *work.TCP
			b.Run(fmt.Sprintf("rate=%v/batch=%d", rate, batch), func(b *testing.B) {
				if port == nil {
					var err error
					port, err = work.NewTCP(rate, batch)
					must(b, err)
					b.ResetTimer()
				}
				port.Run(b.N)
				per(b, batch, "packet")
			})
		}
	}
}

func BenchmarkLookup(b *testing.B) {
	const batch, spread = 256, 1 << 20
	for _, family := range []struct {
		name   string
		routes int
		make   func() (*fib.Table, error)
	}{{"ipv4", 1_000_000, fib.New4}, {"ipv6", 200_000, fib.New6}} {
		b.Run(fmt.Sprintf("family=%s/routes=%d", family.name, family.routes), func(b *testing.B) {
			table, err := family.make()
			must(b, err)
			defer table.Close()
			prefixes := work.Prefixes(family.routes, family.name == "ipv6")
			for i, p := range prefixes {
				must(b, table.Add(p, fib.Route{Value: fib.Value(1 + i%16)}))
			}
			random, keys, addresses := rand.New(rand.NewPCG(1, 1)), make([]fib.Key, spread), make([]uint32, spread)
			for i := range keys {
				keys[i] = fib.KeyOf(prefixes[random.IntN(len(prefixes))].Addr())
				addresses[i] = uint32(keys[i].High >> 32)
			}
			var values [batch]fib.Value
			for at := 0; b.Loop(); at = (at + batch) % spread {
				if family.name == "ipv4" {
					for i, address := range addresses[at:][:batch] {
						values[i] = table.Lookup4(address)
					}
				} else {
					table.Lookup6(keys[at:][:batch], values[:])
				}
			}
			per(b, batch, "lookup")
		})
	}
}

type discard struct{}

func (discard) Free([]frame.Frame) {}

// BenchmarkShaper passes 64 frames at a time through a queue, a token bucket
// and a delay line, at the shaped rate, in virtual time.
func BenchmarkShaper(b *testing.B) {
	const slots = 2048 // twice what the delay line holds
	for _, name := range []aqm.Algorithm{aqm.DropTail, "ref-red", aqm.PIEQueue, aqm.CoDelQueue, aqm.FQCoDelQueue, aqm.CakeQueue} {
		b.Run("aqm="+string(name), func(b *testing.B) {
			memory, err := frame.Map(slots, 2048)
			must(b, err)
			defer memory.Close()
			s, err := spec.Bottleneck{Params: aqm.Params{Algorithm: name, Rate: 48 * aqm.Gbit}, Delay: 10 * time.Microsecond}.Resolve()
			must(b, err)
			link, err := bottleneck.New(s, &memory, discard{})
			must(b, err)
			var in [slots]frame.Frame
			var out [64]frame.Frame
			for i := range in {
				in[i] = frame.At(uint64(i*2048), 60)
			}
			for now, at := time.Duration(0), 0; b.Loop(); now, at = now+640, (at+len(out))%slots {
				link.Enqueue(now, in[at:][:len(out)])
				link.Dequeue(now, out[:])
			}
			per(b, len(out), "packet")
		})
	}
}

// BenchmarkOverload offers 64 frames for every 60 that leave, so that the average
// stays on the curve.
func BenchmarkOverload(b *testing.B) {
	for _, count := range []aqm.Count{aqm.CountPackets, aqm.CountBytes} {
		b.Run("count="+string(count), func(b *testing.B) {
			memory, err := frame.Map(1, 2048)
			must(b, err)
			defer memory.Close()
			s, err := spec.Bottleneck{Params: aqm.Params{Rate: 12 * aqm.Gbit, MinTh: 256, Weight: 1.0 / 512, Count: count}}.Resolve()
			must(b, err)
			link, err := bottleneck.New(s, &memory, discard{})
			must(b, err)
			var offered, in, out [64]frame.Frame
			for i := range offered {
				offered[i] = frame.At(0, 1500)
			}
			for now := time.Duration(0); b.Loop(); now += 60 * time.Microsecond {
				in = offered
				link.Enqueue(now, in[:])
				link.Dequeue(now, out[:])
			}
			per(b, len(in), "packet")
		})
	}
}
