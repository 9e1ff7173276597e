package engine

import (
	"fmt"
	"reflect"
	"time"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/nat"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// FramesError means that a change needs more frames than the pool has for it.
type FramesError struct{ Short int }

func (e *FramesError) Error() string {
	return fmt.Sprintf("the frame pool is %d frames short", e.Short)
}

// Change gives the ports the bottlenecks of s, which must be resolved. Together
// those may hold up to budget frames. Either all change or none does, and no
// waiting packet is lost, or overtaken by another of its flow in the same circuit.
func (e *Engine) Change(s spec.Router, budget int) error { return e.ChangeWith(s, nil, budget) }

// ChangeWith is Change with the subscribers that s names, or nil. If there are some
// before and after, the subscriber port must stay the same.
func (e *Engine) ChangeWith(s spec.Router, subscribers *subscriber.Tree, budget int) error {
	inherited := make([]bottleneck.Holding, len(e.ports))
	for i := range e.ports {
		// A port may still be above its limits from an earlier change, but
		// from there it can only fall.
		p := &e.ports[i]
		p.owner.call(func(time.Duration) { inherited[i] = p.Holding().Max(bottleneck.LimitsWith(p.spec, e.layout != nil)) })
		budget -= inherited[i].Max(bottleneck.LimitsWith(s.Ports[i].Bottleneck, subscribers != nil)).Frames()
	}
	if budget < 0 {
		return &FramesError{-budget}
	}
	layout, err := e.layOut(subscribers)
	if err != nil {
		return err
	}
	changes := make([]*bottleneck.Change, len(e.ports))
	for i, wanted := range s.Ports {
		p := &e.ports[i]
		if layout == e.layout && reflect.DeepEqual(p.spec, wanted.Bottleneck) {
			continue
		}
		p.tuner.stop()
		defer e.startTuner(i)
		changes[i], err = p.PrepareWith(wanted.Bottleneck, subscribersOf(s, i, layout), inherited[i])
		if err != nil {
			return fmt.Errorf("%s: %w", wanted.Name, err)
		}
	}
	for i, change := range changes {
		p := &e.ports[i]
		p.spec = s.Ports[i].Bottleneck
		if change != nil {
			p.owner.call(func(now time.Duration) { p.Apply(now, change) })
			p.Finish(change, p.owner.call)
			e.centralise(i)
		}
	}
	if e.layout != nil {
		e.Quiesce()
		e.layout.Free()
	}
	e.layout = layout
	e.limitPunts(s.KernelPPS)
	return nil
}

// UseNAT gives every port the table in which it looks up translated flows, or with
// nil takes it away.
func (e *Engine) UseNAT(table *nat.Table) {
	for i := range e.ports {
		p := &e.ports[i]
		p.owner.call(func(time.Duration) { p.UseNAT(table) })
	}
}
