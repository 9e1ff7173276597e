package work

import (
	"errors"
	"fmt"
	"runtime"
	"slices"

	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// bridge is an engine that sends by its second port, which faces any subscribers.
type bridge struct {
	*engine.Engine
	spec spec.Router
	pool *frame.Pool
}

// newBridge returns a bridge with its frames, and no engine yet.
func newBridge(shaped spec.Bottleneck, subscribers bool, poll spec.Poll, cpus []int, slot int) (b *bridge, err error) {
	s := spec.Router{Mode: spec.Bridge, CPUs: cpus, Poll: poll, Ports: []spec.Port{{Name: "a", Bottleneck: shaped}, {Name: "b", Bottleneck: shaped}}}
	if subscribers {
		s.Subscribers, s.SubscriberPort = "ShapedDevices.csv", "b"
	}
	b = new(bridge)
	if b.spec, err = s.Resolve(); err == nil {
		b.pool, err = newPool(engine.Frames(b.spec), slot)
	}
	return b, err
}

func (b *bridge) build(t *subscriber.Tree) (err error) {
	b.Engine, err = engine.NewWith(b.spec, t, b.pool, func() forward.Forwarder { return forward.Bridge{} })
	return err
}

// touch makes the frames resident, as registering them with a NIC would.
func (b *bridge) touch() {
	cache, all := b.pool.NewCache(), make([]frame.Frame, b.pool.Slots())
	all = all[:cache.Take(all)]
	for _, f := range all {
		b.pool.Head(f)[0] = 0
	}
	slices.Reverse(all)
	cache.Free(all)
}

func (b *bridge) start(in, out port.Device) error {
	runtime.GC() // now, and not while the workers are timed
	return errors.Join(b.Connect(0, in), b.Connect(1, out), b.Start())
}

// stop ends the engine if there is one, and frees the frames.
func (b *bridge) stop() (err error) {
	if b.Engine != nil {
		err = b.Stop(0)
		if free, repeated := b.pool.Audit(); free != b.pool.Slots() || repeated > 0 {
			err = errors.Join(err, fmt.Errorf("%d of %d frames came back, and %d of them twice", free, b.pool.Slots(), repeated))
		}
	}
	return errors.Join(err, b.pool.Close())
}
