package replay

import (
	"time"

	"github.com/weir-router/weir/aqm"
)

// tuning follows a curve that depends on the load, or adapts. A table takes as long
// to compile as a thousand packets take to replay, so that is put off until an
// arrival could be judged by it.
type tuning struct {
	nextRetune time.Duration
	stale      bool // the curve has changed since its table was compiled
	offered    bool // a packet has arrived in this period
	largest    int  // the longest frame so far
}

// endPeriod ends the curve's period. Nothing else happens until quietUntil.
func (r *replay) endPeriod(quietUntil time.Duration) {
	period, changed := r.link.Tuning().Period(), r.link.Tuning().EndPeriod(r.now)
	r.nextRetune += period
	// A curve at rest stays so until the last period before the next event.
	if !changed && !r.offered && r.link.Average(r.now) < r.port.MinTh {
		r.nextRetune += max(quietUntil-r.nextRetune, 0) / period * period
	}
	r.stale, r.offered = r.stale || changed, false
}

// readyCurve compiles the curve if the frame that arrives now could be dropped by it.
func (r *replay) readyCurve(length int) error {
	r.offered, r.largest = true, max(r.largest, length)
	if !r.stale || r.belowCurve() {
		return nil
	}
	r.stale = false
	return r.link.Tuning().CompileCurve()
}

// belowCurve reports whether an arrival is sure to pass, whatever the curve's shape.
func (r *replay) belowCurve() bool {
	// The most that the queue can measure, in packets or in bytes.
	queue := float64(r.link.Queue()) * max(float64(r.largest)/float64(r.port.MeanPacket), 1)
	if r.port.Isolation() != aqm.IsolateNone {
		return queue < 2 // which a flow may always have
	}
	// The new average lies between the old one and the queue.
	return max(r.link.Average(r.now), queue) < r.port.MinTh
}
