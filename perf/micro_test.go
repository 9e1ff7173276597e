package perf

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf/internal/work"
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
