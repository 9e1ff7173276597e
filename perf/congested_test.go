package perf

import (
	"flag"
	"fmt"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/perf/internal/work"
)

var audit = flag.Bool("audit", false, "also check each circuit's rate and each flow's order, which takes some seconds")

// BenchmarkCongested gives the time for each packet that is sent while the queues are full.
func BenchmarkCongested(b *testing.B) {
	row := func(name string, c work.Congested, workers int) {
		b.Run(fmt.Sprintf("workers=%d/%s=%d/queue=%s", workers, name, c.Hosts(), c.Name), func(b *testing.B) { congested(b, c, workers) })
	}
	for _, circuits := range []int{4096, 100_000} {
		for _, c := range work.CircuitQueues(circuits) {
			row("circuits", c, 1)
			if c.Name == "fq-codel" {
				row("circuits", c, 2)
			}
		}
	}
	for _, flows := range []int{1024, 65536} {
		c := work.FlowQueues(flows)
		row("flows", c, 1)
		row("flows", c.ByDefault(), 1)
		row("flows", c.OneQueue(), 1)
	}
	for _, circuits := range []int{100_000, 1_000_000} {
		row("scale", work.ManyCircuits(circuits), 1)
	}
}

func congested(b *testing.B, c work.Congested, workers int) {
	cpus := host.AllowedCPUs()
	if len(cpus) < workers {
		b.Skip("this needs a CPU for each worker")
	}
	s, err := c.Start(cpus[len(cpus)-workers:])
	must(b, err)
	defer func() { must(b, s.Close()) }()
	before, err := s.Totals()
	must(b, err)
	var sum, best float64
	for b.Loop() {
		pps, err := s.Run(20 * time.Millisecond)
		must(b, err)
		sum, best = sum+pps, max(best, pps)
	}
	after, err := s.Totals()
	must(b, err)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1e9*float64(b.N)/sum, "ns/sent")
	b.ReportMetric(1e9/best, "best-ns/sent") // which a busy machine disturbs least
	during := after.Since(before)
	b.ReportMetric(100*during.ByAQM/during.Received, "%aqm")
	b.ReportMetric(100*during.Overflow/during.Received, "%overflow")
	b.ReportMetric(during.Waiting, "waiting")
	if *audit {
		a, err := s.Audit(c.AuditPackets())
		must(b, err)
		b.ReportMetric(100*a.Error99, "%rate-error-p99")
		b.ReportMetric(100*a.WorstError, "%rate-error-worst")
		b.ReportMetric(float64(a.Reordered), "reordered")
	}
}
