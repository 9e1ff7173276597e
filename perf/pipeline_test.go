package perf

import (
	"fmt"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf/internal/work"
)

func BenchmarkPipeline(b *testing.B) {
	pipeline, err := work.NewPipeline()
	must(b, err)
	defer pipeline.Close()
	cpus := host.AllowedCPUs()
	row := func(w work.Workload, workers int) {
		b.Run(fmt.Sprintf("workers=%d/load=%s", workers, w.Name), func(b *testing.B) {
			var sum float64
			for b.Loop() {
				outcome, err := pipeline.Run(w, cpus[len(cpus)-workers:], workers, 250*time.Millisecond)
				must(b, err)
				sum += outcome.PPS
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(1e9*float64(b.N)/sum, "ns/packet")
		})
	}
	for _, w := range work.Workloads {
		row(w, 1)
	}
	if len(cpus) > 1 {
		row(work.Gateway, 2)
	}
}
