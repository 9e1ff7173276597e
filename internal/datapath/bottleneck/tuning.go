package bottleneck

import (
	"time"

	"github.com/weir-router/weir/internal/decision"
)

// Tuning renews a port's curve that depends on the load or adapts. It is for one goroutine,
// which need not be the owner, and it lasts until the bottleneck's next change.
type Tuning struct {
	*decision.Tuner
	of      *Bottleneck
	offered uint64 // bytes on the link; the owner's
}

// Tuning returns nil unless the curve has to be renewed.
func (b *Bottleneck) Tuning() *Tuning { return b.tuning }

// Due returns when Retune should next be called, which for a nil Tuning is Never. A
// change does not put it off.
func (t *Tuning) Due() time.Duration {
	if t == nil {
		return Never
	}
	return t.Tuner.Due()
}

func (t *Tuning) sample(now time.Duration) decision.Sample {
	return decision.Sample{Now: now, Average: t.of.Average(now), Offered: t.offered}
}

// Retune renews the curve. asOwner must run its argument as the owner, with the time.
func (t *Tuning) Retune(asOwner func(func(now time.Duration))) error {
	return t.Tuner.Retune(func(use func(decision.Sample)) {
		asOwner(func(now time.Duration) { use(t.sample(now)) })
	})
}

// In virtual time the owner takes the two halves of Retune apart, so that it need
// not compile tables that no packet will read.

// EndPeriod is the quick half of Retune. It reports whether the curve has changed.
func (t *Tuning) EndPeriod(now time.Duration) (changed bool) { return t.Observe(t.sample(now)) }

// CompileCurve is the slow half.
func (t *Tuning) CompileCurve() error {
	return t.Compile(func(use func(decision.Sample)) { use(decision.Sample{}) })
}
