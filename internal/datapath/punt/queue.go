// Package punt is the way from a worker to Linux, for the packets that the fast
// path does not forward. Each kind of punt has its own ring and its own policer,
// so a flood of one kind cannot starve another.
package punt

import (
	"time"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
)

const (
	kinds = int(forward.Actions - forward.PuntLocal)

	// The kinds that carry ordinary traffic are limited only by their rings.
	unpoliced     = int(forward.PuntUnresolved - forward.PuntLocal)
	unpolicedRing = 1024
	policedRing   = 256

	// Frames is the most frames that one Queue holds.
	Frames = unpoliced*unpolicedRing + (kinds-unpoliced)*policedRing
)

// Packet is a frame on its way to Linux.
type Packet struct {
	Frame frame.Frame
	In    int // the port that it came in by
	To    port.Kernel
}

// Queue is one worker's end.
type Queue struct {
	rings    [kinds]*ring.Ring[Packet]
	policers *policers
	injector *Injector
	offered  bool // since the last Flush
}

// SetLimit holds each policed kind to so many packets a second for each port.
func (q *Queue) SetLimit(now time.Duration, pps float64) { q.policers.set(now, pps) }

// Offer queues a packet, and reports whether it was within the limits.
func (q *Queue) Offer(now time.Duration, d forward.Decision, p Packet) bool {
	kind := int(d.Action() - forward.PuntLocal)
	if kind >= unpoliced && !q.policers.allow(now, d, q.injector.memory.Headers(p.Frame)) {
		return false
	}
	q.offered = true
	return q.rings[kind].Push([]Packet{p}) == 1
}

// Flush wakes the injector if Offer has given it work.
func (q *Queue) Flush() {
	if q.offered {
		q.offered = false
		q.injector.doorbell.Ring()
	}
}
