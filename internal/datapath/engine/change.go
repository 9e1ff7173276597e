package engine

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/datapath/tree"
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
	c, err := e.Prepare(s, subscribers, budget)
	if err == nil {
		c.Apply()
		c.Finish()
	}
	return err
}

// Prepared is a change that can no longer fail. Apply and then Finish must follow.
type Prepared struct {
	engine *Engine
	spec   spec.Router
	stages []stage.Stage
	layout *tree.Layout
	ports  [][]*bottleneck.Change // by shard; nil for each that stays as it is
}

// Prepare is the first of ChangeWith's three steps. It and Finish may be slow, and may
// overlap with Connect and Disconnect. Only Apply, which is brief, must not.
// Subscribers that the engine already has keep their layout.
func (e *Engine) Prepare(s spec.Router, subscribers *subscriber.Tree, budget int) (_ *Prepared, err error) {
	stages := stage.Of(s)
	inherited := make([]bottleneck.Holding, len(e.ports))
	for i := range e.ports {
		// A port may still be above its limits from an earlier change, but
		// from there it can only fall.
		p := &e.ports[i]
		inherited[i] = bottleneck.Limits(p.stage.Bottleneck, p.stage.Circuits)
		for r, s := range p.shards {
			e.ranked(i, rank(r)).call(func(time.Duration) { inherited[i] = inherited[i].Max(s.Holding()) })
		}
		budget -= inherited[i].Max(bottleneck.Limits(stages[i].Bottleneck, stages[i].Circuits)).Frames()
	}
	if budget < 0 {
		return nil, &FramesError{-budget}
	}
	c := &Prepared{engine: e, spec: s, stages: stages, layout: e.layout, ports: make([][]*bottleneck.Change, len(e.ports))}
	if e.layout == nil || e.layout.Tree != subscribers {
		if c.layout, err = e.layOut(subscribers); err != nil {
			return nil, err
		}
	}
	for i, wanted := range stages {
		p := &e.ports[i]
		if (c.layout == e.layout || !wanted.Circuits) && reflect.DeepEqual(p.stage, wanted) {
			continue
		}
		p.tuner.stop()
		for r, who := range p.shares.Split(subscribersOf(wanted, c.layout), len(p.shards)) {
			change, err := p.shards[r].Prepare(wanted.Bottleneck, who, inherited[i])
			if c.ports[i] = append(c.ports[i], change); err != nil {
				c.startTuners()
				return nil, fmt.Errorf("%s: %w", wanted.Name, err)
			}
		}
	}
	return c, nil
}

// Apply swaps the new bottlenecks in.
func (c *Prepared) Apply() {
	e := c.engine
	for i, changes := range c.ports {
		for r, change := range slices.Backward(changes) { // the owner's tree classifies for all, so it comes last
			e.ports[i].stage = c.stages[i]
			e.ranked(i, rank(r)).call(func(now time.Duration) {
				s := e.ports[i].shards[r]
				s.Apply(now, change)
				s.sliced = sendsInSlices(c.stages[i])
			})
			e.centralise(i)
		}
	}
	e.steer(c.stages)
	e.limitPunts(c.spec.KernelPPS)
}

// Finish gives the circuits their new settings, a few at a time.
func (c *Prepared) Finish() {
	e := c.engine
	for i, changes := range c.ports {
		for r, change := range slices.Backward(changes) {
			e.ports[i].shards[r].Finish(change, e.ranked(i, rank(r)).call)
		}
	}
	c.startTuners()
	if e.layout != nil && e.layout != c.layout {
		e.Quiesce()
		e.layout.Free()
	}
	e.layout = c.layout
}

func (c *Prepared) startTuners() {
	for i, change := range c.ports {
		if change != nil {
			c.engine.startTuner(i)
		}
	}
}
