package dataplane

import (
	"slices"
	"time"

	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// reportPatience is how long Status waits for a new report before it takes the last one.
const reportPatience = 100 * time.Millisecond

// report is a copy of what Router.mu guards, for readers that must not wait for
// that. It never changes once it is published.
type report struct {
	spec   spec.Router
	status Status // without the engine's part, and without ports
	ports  []portReport
	closed bool
}

type portReport struct {
	io               string
	up               bool
	missed, unshaped uint64
	workersSeeAll    bool // even the packets that are for Linux
}

// publish replaces the report. The caller holds r.mu.
func (r *Router) publish() {
	s := Status{
		Mode: r.spec.Mode, PoolBytes: r.pool.Slots() * r.pool.SlotSize(), Warnings: r.warnings(),
		Path: status.FastPath, PathReasons: slices.Clone(r.findings.Reasons(r.spec.BypassFirewall)),
	}
	if r.fastPath() {
		s.Bypassed = slices.Clone(r.findings.Rules)
	} else {
		s.Path = status.LinuxPath
	}
	next := &report{spec: r.spec, status: s, closed: r.closed}
	for _, p := range r.ports {
		missed, unshaped := p.lost()
		next.ports = append(next.ports, portReport{p.io, p.up(), missed, unshaped, p.diverted && p.xdp == nil})
	}
	r.report.Store(next)
}

// freshReport returns a new report, or the last one if the ports are busy, as
// while a NIC is reset.
func (r *Router) freshReport() *report {
	impatient, published := time.After(reportPatience), make(chan struct{})
	select {
	case <-impatient:
		return r.report.Load()
	case r.reporting <- struct{}{}:
	}
	go func() {
		r.mu.Lock()
		r.publish()
		r.mu.Unlock()
		<-r.reporting
		close(published)
	}()
	select {
	case <-impatient:
	case <-published:
	}
	return r.report.Load()
}
