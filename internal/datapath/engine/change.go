package engine

import (
	"fmt"
	"reflect"
	"time"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/spec"
)

// FramesError means that a change needs more frames than the pool has for it.
type FramesError struct{ Short int }

func (e *FramesError) Error() string {
	return fmt.Sprintf("the frame pool is %d frames short", e.Short)
}

// Change gives the ports the bottlenecks of s, which must be resolved. Together
// those may hold up to budget frames. Either all change or none does, and no
// waiting packet is lost or overtaken.
func (e *Engine) Change(s spec.Router, budget int) error {
	next := make([]*bottleneck.Bottleneck, len(e.ports))
	inherited := make([]bottleneck.Holding, len(e.ports))
	for i := range e.ports {
		// A port may still be above its limits from an earlier change, but
		// from there it can only fall.
		p := &e.ports[i]
		p.owner.call(func(time.Duration) { inherited[i] = p.Holding().Max(bottleneck.Limits(p.spec)) })
		budget -= inherited[i].Max(bottleneck.Limits(s.Ports[i].Bottleneck)).Frames()
	}
	if budget < 0 {
		return &FramesError{-budget}
	}
	for i, wanted := range s.Ports {
		if p := &e.ports[i]; !reflect.DeepEqual(p.spec, wanted.Bottleneck) {
			var err error
			if next[i], err = bottleneck.Successor(wanted.Bottleneck, inherited[i], &e.pool.Memory, p.owner.cache); err != nil {
				return fmt.Errorf("%s: %w", wanted.Name, err)
			}
		}
	}
	for i, b := range next {
		p := &e.ports[i]
		if p.spec = s.Ports[i].Bottleneck; b != nil {
			p.tuner.stop()
			p.owner.call(func(now time.Duration) {
				b.Adopt(now, p.Bottleneck)
				p.Bottleneck = b
			})
			e.startTuner(i)
		}
	}
	e.limitPunts(s.KernelPPS)
	return nil
}
