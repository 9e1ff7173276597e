package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/decision"
)

// In virtual time the owner takes the two halves of Retune apart, so that it need
// not compile tables that no packet will read.

// EndPeriod is the quick half of Retune. It reports whether the curve has changed.
func (b *Bottleneck) EndPeriod(now time.Duration) (changed bool) {
	return b.tuner.Observe(decision.Sample{Now: now, Average: b.Average(now), Offered: b.offeredCost})
}

// CompileCurve is the slow half.
func (b *Bottleneck) CompileCurve() error {
	return b.tuner.Compile(b.curve, func(use func(decision.Sample)) { use(decision.Sample{}) })
}
