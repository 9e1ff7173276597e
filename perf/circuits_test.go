package perf

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf/internal/work"
)

// BenchmarkCircuits gives the packets that one worker receives and delivers. Plans that bind
// cap the second figure, and what time is left goes into drops.
func BenchmarkCircuits(b *testing.B) {
	cpus := host.AllowedCPUs()
	for _, c := range []work.Circuits{{Busy: 4096}, {Busy: 100_000}, {Busy: 1000, Cake: true}} {
		for _, plans := range []float64{0, 5e6, 25e6} {
			c.Nodes, c.Plans = 16, plans
			b.Run(fmt.Sprintf("cake=%v/circuits=%d/plans=%gMpps", c.Cake, c.Busy, plans/1e6), func(b *testing.B) {
				var frames work.Frames
				defer frames.Close()
				var received, delivered float64
				for b.Loop() {
					outcome, err := c.Run(&frames, cpus[len(cpus)-1:], 250*time.Millisecond)
					must(b, err)
					received, delivered = received+outcome.PPS, delivered+outcome.Delivered()
				}
				b.ReportMetric(0, "ns/op")
				b.ReportMetric(1e9*float64(b.N)/received, "ns/received")
				b.ReportMetric(1e9*float64(b.N)/delivered, "ns/delivered")
			})
		}
	}
}
