package perf

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/perf/internal/work"
	"github.com/weir-router/weir/spec"
)

// BenchmarkFullTable starts the router on a kernel that has 1,000,000 IPv4 and
// 200,000 IPv6 routes, in turn with `ip route show` of both families. The load
// is the router's whole start-up, and the memory its peak less the frame pool.
func BenchmarkFullTable(b *testing.B) {
	const binary = "../bin/router"
	if _, err := os.Stat(binary); err != nil || !host.MayLoadXDP() {
		b.Skip("this needs root and `make build`")
	}
	star, err := lab.NewStar(lab.Plan{Mode: spec.Route, Ports: []string{"p0", "p1"}, IPv6: true})
	must(b, err)
	defer star.Close()
	ip := func(in io.Reader, args ...string) {
		cmd := exec.Command("ip", args...)
		cmd.Stdin, cmd.Stderr = in, os.Stderr
		must(b, star.Hub.Start(cmd))
		must(b, cmd.Wait())
	}
	_ = star.Hub.Sysctl("ipv6/route/max_size", "1000000") // no limit on recent kernels
	var batch bytes.Buffer
	for i, p := range work.Prefixes(1_000_000, false) {
		fmt.Fprintf(&batch, "route add %v via 198.18.2.%d\n", p, 2+i%16)
	}
	for i, p := range work.Prefixes(200_000, true) {
		fmt.Fprintf(&batch, "route add %v via 2001:db8:2::%d\n", p, 2+i%16)
	}
	ip(&batch, "-batch", "-")

	var show, load time.Duration
	var memory int
	for b.Loop() {
		start := time.Now()
		ip(nil, "route", "show")
		ip(nil, "-6", "route", "show")
		shown := time.Now()
		router, err := star.Hub.StartRouter(b.Context(), binary, "", "p0", "p1")
		must(b, err)
		show, load = show+shown.Sub(start), load+time.Since(shown)
		state, err := router.Status()
		must(b, err)
		memory = max(memory, router.Memory("VmHWM")-state.PoolBytes)
		if must(b, router.Stop()); state.Routes < 1_200_000 {
			b.Fatalf("the router has %d routes", state.Routes)
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(load.Seconds()/float64(b.N), "load-sec")
	b.ReportMetric(load.Seconds()/show.Seconds(), "load/ip-route-show")
	b.ReportMetric(float64(memory>>20), "MB")
}
