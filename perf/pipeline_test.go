package perf

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf/internal/work"
)

func BenchmarkPipeline(b *testing.B) {
	traffic, err := work.NewTraffic()
	must(b, err)
	pipeline, err := work.NewPipeline(traffic)
	must(b, err)
	defer pipeline.Close()
	cpus := host.AllowedCPUs()
	for workers := 1; workers <= min(2, len(cpus)); workers++ {
		b.Run(fmt.Sprint("workers=", workers), func(b *testing.B) {
			var sum float64
			for b.Loop() {
				pps, err := pipeline.Run(cpus[len(cpus)-workers:], workers, 500*time.Millisecond)
				must(b, err)
				sum += pps
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(1e9*float64(b.N)/sum, "ns/packet")
		})
	}
}
