// Package engine moves packets: workers receive batches, choose their exits,
// pass them through each port's bottleneck and transmit them.
//
//	receiver ─▶ worker: forward ─┬─▶ owner: queue ▶ bucket ▶ delay ▶ transmitter
//	receiver ─▶ worker: forward ─┤      (by a ring, unless the worker is the owner)
//	                             └─▶ courier ▶ kernel
//
// The engine knows devices only by the interfaces of package port.
package engine

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
	"github.com/weir-router/weir/spec"
)

// handoffRing is how many packets may wait between a worker and a port's owner.
const handoffRing = 4096

// Frames returns how many frames an engine can hold at once, apart from those
// that its devices hold. With a pool of that size no stage can starve another.
func Frames(s spec.Router) int {
	workers := max(len(s.CPUs), 1)
	frames := workers*(frame.CacheSize+batchSize+kernelRing) + frame.CacheSize
	for _, p := range s.Ports {
		frames += p.Frames() + (workers-1)*handoffRing
	}
	return frames
}

// Engine is the workers and bottlenecks of a router. State, Curve and Quiesce may be
// called at any time. Calls of its other methods must not overlap.
type Engine struct {
	pool    *frame.Pool
	origin  time.Time
	workers []*worker
	ports   []portOwner
	courier courier
	running sync.WaitGroup

	// OnError hears of trouble that does not stop the engine. Set it before Start.
	OnError func(port int, err error)
}

type portOwner struct {
	owner *worker
	*egress
	tuner *tuner
	spec  spec.Bottleneck
}

// New returns an engine whose ports have no devices yet. s must be resolved.
// Each worker gets its own forwarder.
func New(s spec.Router, pool *frame.Pool, forwarder func() forward.Forwarder) (_ *Engine, err error) {
	e := &Engine{pool: pool, origin: time.Now(), ports: make([]portOwner, len(s.Ports)), OnError: func(int, error) {}}
	e.courier.memory, e.courier.cache = &pool.Memory, pool.NewCache()
	e.courier.failed = make([]atomic.Uint64, len(s.Ports))
	if e.courier.bell, err = port.NewDoorbell(); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, e.closeBells())
		}
	}()
	cpus := host.WorkerCPUs(s.CPUs)
	e.courier.delivered = make([]atomic.Uint64, len(cpus))
	for _, cpu := range cpus {
		w := &worker{
			engine: e, cpu: cpu, cache: pool.NewCache(), forwarder: forwarder(), idler: idler{poll: s.Poll},
			lanes: make([]lane, len(s.Ports)), touched: make([]int, 0, len(s.Ports)), toKernel: ring.New[parcel](kernelRing),
		}
		if w.bell, err = port.NewDoorbell(); err != nil {
			return nil, err
		}
		w.watch()
		e.workers, e.courier.rings = append(e.workers, w), append(e.courier.rings, w.toKernel)
	}
	for i, p := range s.Ports {
		if err := e.addPort(i, p, s.KernelPPS); err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
	}
	return e, nil
}

// addPort makes port i's bottleneck. Its owner is the worker that has the first
// receive queue of the next port, so that between two ports of one queue each
// no packet changes workers.
func (e *Engine) addPort(i int, p spec.Port, kernelPPS int) error {
	owner := e.workerFor((i+1)%len(e.ports), 0)
	b, err := bottleneck.New(p.Bottleneck, &e.pool.Memory, owner.cache)
	if err != nil {
		return err
	}
	out := &egress{Bottleneck: b}
	e.ports[i] = portOwner{owner: owner, egress: out, spec: p.Bottleneck}
	owner.egresses = append(owner.egresses, out)
	for _, w := range e.workers {
		l := &w.lanes[i]
		l.sorted = make([]frame.Frame, 0, batchSize)
		l.meters.set(kernelPPS, p.Rate, len(e.workers))
		if w == owner {
			l.owned = out
		} else {
			l.handoff, l.owner = ring.New[frame.Frame](handoffRing), owner.bell
			out.inboxes = append(out.inboxes, l.handoff)
		}
	}
	return nil
}

func (e *Engine) workerFor(port, queue int) *worker { return e.workers[(port+queue)%len(e.workers)] }

func (e *Engine) now() time.Duration { return time.Since(e.origin) }

// Connect gives a port a device in place of the one it had. When it returns, no
// worker uses the old device's receivers or transmitter.
func (e *Engine) Connect(port int, d port.Device) {
	p := &e.ports[port]
	p.owner.do(func(time.Duration) {
		if p.out != nil {
			p.retired += p.out.Refused()
		}
		if p.out = d.Transmitter; p.out != nil {
			p.retired -= p.out.Refused() // the device may have served before
		}
	})
	for _, w := range e.workers {
		w.do(func(time.Duration) {
			w.lanes[port].kernel, w.lanes[port].shadowed = d.Kernel, d.Shadowed
			w.sources = slices.DeleteFunc(w.sources, func(s source) bool { return s.port == port })
			for queue, r := range d.Receivers {
				if e.workerFor(port, queue) == w {
					w.sources = append(w.sources, source{r, port})
				}
			}
			w.watch()
		})
	}
}

// Disconnect takes a port's device away. When it returns, nothing uses the device.
func (e *Engine) Disconnect(index int) {
	e.Connect(index, port.Device{})
	for i, r := range e.courier.rings {
		// Parcels are delivered in order, so those for the device have gone
		// once the ring has emptied or turned over.
		for start := e.courier.delivered[i].Load(); r.Len() > 0 && e.courier.delivered[i].Load()-start < kernelRing; {
			time.Sleep(100 * time.Microsecond)
		}
	}
}

// Start sets the workers going. A worker never yields its share of GOMAXPROCS,
// so Start raises that if it would leave the rest of the program too little.
// After an error, Stop must still be called.
func (e *Engine) Start() error {
	if need := len(e.workers) + 2; runtime.GOMAXPROCS(0) < need {
		runtime.GOMAXPROCS(need)
	}
	host.ShortenSlices()
	e.running.Go(e.courier.run)
	for _, w := range e.workers {
		pinned := make(chan error)
		w.posting.Lock()
		e.running.Go(func() {
			err := host.Pin(w.cpu)
			if err == nil {
				host.SharpenTimers()
				w.done = make(chan struct{}, 1)
			}
			if pinned <- err; err == nil {
				w.run()
			}
		})
		err := <-pinned
		w.posting.Unlock()
		if err != nil {
			return err
		}
	}
	for i := range e.ports {
		e.startTuner(i)
	}
	return nil
}

// Quiesce returns once every worker has finished the pass that it was in.
func (e *Engine) Quiesce() {
	for _, w := range e.workers {
		w.do(func(time.Duration) {})
	}
}

// Stop takes in what the receive queues hold, sends what is waiting for at most
// patience, drops the rest, and ends the workers. State still works afterwards.
func (e *Engine) Stop(patience time.Duration) error {
	for _, w := range e.workers {
		w.do(func(time.Duration) {
			for i := 0; i < 32 && w.pass(e.now()) > 0; i++ {
				continue
			}
			w.sources = nil
			w.watch()
		})
	}
	for deadline := time.Now().Add(patience); e.holding() && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	for i := range e.ports {
		e.ports[i].tuner.stop()
	}
	for _, w := range e.workers {
		w.do(func(time.Duration) { w.stopped = true })
	}
	e.courier.stop.Store(true)
	e.courier.bell.Ring()
	e.running.Wait()
	for _, p := range e.ports {
		w := p.owner
		for _, inbox := range p.inboxes {
			for inbox.Len() > 0 {
				p.Enqueue(e.now(), w.batch[:inbox.Pop(w.batch[:])])
			}
		}
		p.Discard()
	}
	return e.closeBells()
}

// holding reports whether any packet is still on its way out.
func (e *Engine) holding() (held bool) {
	for i := range e.ports {
		p := &e.ports[i]
		p.owner.do(func(time.Duration) {
			held = held || p.Waiting() > 0 || p.out != nil && p.out.Pending() ||
				slices.ContainsFunc(p.inboxes, func(r *ring.Ring[frame.Frame]) bool { return r.Len() > 0 })
		})
	}
	return held
}

func (e *Engine) closeBells() error {
	err := e.courier.bell.Close()
	for _, w := range e.workers {
		err = errors.Join(err, w.bell.Close())
	}
	return err
}
