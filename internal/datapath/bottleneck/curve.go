package bottleneck

import (
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/decision"
)

// Curve samples the drop curve in force, from an empty queue to a little past the
// curve's end. It returns nil if the algorithm has none.
func (b *Bottleneck) Curve(points []aqm.Point) []aqm.Point {
	if b.curve == nil {
		return nil
	}
	_, upper := b.curve.Table().Span()
	for i := range points {
		avg := 1.1 * upper * float64(i) / float64(len(points)-1)
		points[i] = aqm.Point{At: avg, P: b.curve.Table().At(avg)}
	}
	return points
}

// RetunePeriod returns how often Retune should be called, or 0 for never.
func (b *Bottleneck) RetunePeriod() time.Duration {
	if b.tuner == nil {
		return 0
	}
	return b.tuner.Period()
}

// RetuneDue returns when Retune should next be called, or Never. A change does not
// put it off. It is for the goroutine that calls Retune.
func (b *Bottleneck) RetuneDue() time.Duration {
	if b.tuner == nil {
		return Never
	}
	return b.tuner.Due()
}

// Retune renews a curve that depends on load or adapts. It may run in any
// goroutine; asOwner must run its argument as the owner, with the time.
func (b *Bottleneck) Retune(asOwner func(func(now time.Duration))) error {
	return b.tuner.Retune(b.curve, func(use func(decision.Sample)) {
		asOwner(func(now time.Duration) {
			use(decision.Sample{Now: now, Average: b.Average(now), Offered: b.offeredCost})
		})
	})
}
