package aqm

import (
	"cmp"
	"time"

	"github.com/weir-router/weir/internal/decision"
)

// codelDefaults takes RFC 8289's 5 ms and 100 ms. On a slow link the target
// grows to a packet and a half, as RFC 8290 section 5.2.2 advises, and the
// interval grows with it.
func codelDefaults(p *Params) {
	const target, interval = 5 * time.Millisecond, 100 * time.Millisecond
	p.Target = cmp.Or(p.Target, slowLinkTarget(p, target))
	p.Interval = cmp.Or(p.Interval, max(interval, interval+p.Target-target))
	p.Limit = cmp.Or(p.Limit, max(1000, p.defaultLimit()))
}

func slowLinkTarget(p *Params, usual time.Duration) time.Duration {
	packets := time.Duration(1.5 / p.packetRate() * float64(time.Second)).Round(100 * time.Microsecond)
	return min(max(usual, packets), 10*time.Second)
}

func fqCoDelDefaults(p *Params) {
	p.Limit = cmp.Or(p.Limit, max(10240, p.defaultLimit()))
	p.Flows = cmp.Or(p.Flows, 1024)
	p.Quantum = cmp.Or(p.Quantum, 1514)
	codelDefaults(p)
}

// cakeDefaults follows Linux: the quantum is 1/4096 of a second's bytes, and the
// queue holds four intervals.
func cakeDefaults(p *Params) {
	limit := p.Limit
	codelDefaults(p)
	p.Limit = cmp.Or(limit, max(int(min(max(4*p.Interval.Seconds()*p.packetRate(), 2048), 10240)), p.defaultLimit()))
	p.Flows = cmp.Or(p.Flows, 1024)
	p.Quantum = cmp.Or(p.Quantum, int(min(max(p.Rate/8/4096, 300), 1514)))
	p.Diffserv, p.AckFilter = cmp.Or(p.Diffserv, Diffserv3), cmp.Or(p.AckFilter, NoAckFilter)
}

func buildCoDel(p Params) (Manager, error) {
	return &decision.CoDel{Target: p.Target, Interval: p.Interval}, nil
}

func buildCobalt(p Params) (Manager, error) {
	packetTime := time.Duration(8*max(1514, p.MeanPacket)) * time.Second / time.Duration(p.Rate)
	return decision.NewCobalt(p.Target, p.Interval, packetTime, p.Ingress), nil
}

// CoDel is the state that RFC 8289 keeps for one queue. It is small enough to
// copy for each flow of a fair queue.
type CoDel struct {
	profile decision.CoDel
	state   decision.CoDelState
}

// NewCoDel returns the state of an empty queue. p must be resolved.
func NewCoDel(p Params) CoDel {
	return CoDel{profile: decision.CoDel{Target: p.Target, Interval: p.Interval}}
}

// Signal reports whether the packet now leaving must signal congestion: by a
// mark if it is markable, and otherwise by being dropped. waited is its time in
// the queue, and backlogged says that more than a full-sized packet's worth of
// bytes waits behind it.
func (c *CoDel) Signal(now, waited time.Duration, backlogged, markable bool) bool {
	return c.state.Signal(&c.profile, now, waited, backlogged, markable)
}

// Emptied tells c that a packet was wanted and none was waiting.
func (c *CoDel) Emptied() { c.state.Emptied() }
