package perf

import (
	"slices"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf/internal/work"
)

// BenchmarkWatching gives the share of their speed that 100,000 congested circuits lose by
// measuring TCP. Two engines take turns on one CPU, and only one of them measures.
func BenchmarkWatching(b *testing.B) {
	for _, c := range work.CircuitQueues(100_000) {
		if c.Name != "fifo" && c.Name != "curve" {
			continue
		}
		b.Run("queue="+c.Name, func(b *testing.B) {
			cpus := host.AllowedCPUs()
			var engines [2]*work.Scheduler
			for i := range engines {
				c.TCP, c.Unwatched = true, i == 1
				s, err := c.Start(cpus[len(cpus)-1:])
				must(b, err)
				defer func() { must(b, s.Close()) }()
				engines[i] = s
			}
			var costs []float64
			for b.Loop() {
				var sent [2]float64
				for turn := range 54 { // each engine's turns add up to one of the sampler's ticks
					pps, err := engines[turn%2].Run(20 * time.Millisecond)
					must(b, err)
					sent[turn%2] += pps
				}
				costs = append(costs, 100*(1-sent[0]/sent[1]))
			}
			slices.Sort(costs)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(costs[len(costs)/2], "%cost")
			b.ReportMetric(costs[0], "%least")
			b.ReportMetric(costs[len(costs)-1], "%most")
		})
	}
}
