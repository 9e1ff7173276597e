package work

import (
	"errors"
	"fmt"
	"runtime"
	"slices"

	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Frames is a pool for one run after another, since making it resident takes longer than
// a run. The zero value is ready.
type Frames struct {
	pool *frame.Pool
	runs int
}

// mostRuns bounds the free frames that stay behind in the caches of earlier runs.
const mostRuns = 25

func (f *Frames) next(frames int) (_ *frame.Pool, err error) {
	if f.runs++; f.pool == nil || f.runs > mostRuns || f.pool.Slots() < frames {
		if err := f.Close(); err != nil {
			return nil, err
		}
		f.pool, err = newPool(frames)
	}
	return f.pool, err
}

// Close frees the pool.
func (f *Frames) Close() (err error) {
	if f.pool != nil {
		err = f.pool.Close()
	}
	*f = Frames{}
	return err
}

// bridge is an engine whose second port faces the subscribers.
type bridge struct {
	*engine.Engine
	spec spec.Router
	pool *frame.Pool
}

// newBridge returns a bridge with its frames, and no engine yet.
func newBridge(frames *Frames, shaped spec.Bottleneck, poll spec.Poll, cpus []int) (b *bridge, err error) {
	b = new(bridge)
	b.spec, err = spec.Router{
		Mode: spec.Bridge, CPUs: cpus, Poll: poll, Subscribers: "ShapedDevices.csv", SubscriberPort: "b",
		Ports: []spec.Port{{Name: "a", Bottleneck: shaped}, {Name: "b", Bottleneck: shaped}},
	}.Resolve()
	if err == nil {
		b.pool, err = frames.next(engine.Frames(b.spec))
	}
	return b, err
}

func (b *bridge) build(t *subscriber.Tree) (err error) {
	b.Engine, err = engine.NewWith(b.spec, t, b.pool, func() forward.Forwarder { return forward.Bridge{} })
	return err
}

// touch makes the frames that will be used first resident, as registering them with a NIC would.
func (b *bridge) touch(frames int) {
	cache, first := b.pool.NewCache(), make([]frame.Frame, min(frames, tree.Buffer(b.spec.Ports[1].Bottleneck))+2*frame.CacheSize)
	first = first[:cache.Take(first)]
	for _, f := range first {
		b.pool.Head(f)[0], b.pool.Meta(f).Next = 0, 0
	}
	slices.Reverse(first)
	cache.Free(first)
}

// start gives each worker one of the queues.
func (b *bridge) start(queues ...*circuitQueue) error {
	var in, out port.Device
	for _, q := range queues {
		q.memory = b.pool.Base()
		in.Receivers, out.Transmitters = append(in.Receivers, q), append(out.Transmitters, q)
	}
	runtime.GC() // now, and not while the workers are timed
	return errors.Join(b.Connect(0, in), b.Connect(1, out), b.Start())
}

// stop adds what fails to *err.
func (b *bridge) stop(err *error) {
	if b.Engine != nil {
		*err = errors.Join(*err, b.Stop(0))
		if free, repeated := b.pool.Audit(); free != b.pool.Slots() || repeated > 0 {
			*err = errors.Join(*err, fmt.Errorf("%d of %d frames came back, and %d of them twice", free, b.pool.Slots(), repeated))
		}
	}
}
