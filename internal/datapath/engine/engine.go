// Package engine moves packets. Workers receive batches, decide where each packet
// goes, pass it through that port's scheduler and transmit it.
//
//	receive queue ─▶ worker: forward ─┬─▶ scheduler: bottleneck ─▶ transmit queue
//	receive queue ─▶ worker: forward ─┤     ▲  (by a handoff ring, unless the worker owns it)
//	                                  └─▶ punt ─▶ Linux
//	                                        ╰───────╯ what Linux sends by the port
//
// The engine knows devices only by the interfaces of package port.
package engine

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/weir-router/weir/internal/clock"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/punt"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/ring"
	"github.com/weir-router/weir/spec"
)

// handoffRing is how many packets may wait between a worker and a port's owner.
const handoffRing = 4096

// Frames returns how many frames an engine can hold at once, apart from those
// that its devices hold. With a pool of that size no stage can starve another.
func Frames(s spec.Router) int {
	workers := max(len(s.CPUs), 1)
	frames := workers*(frame.CacheSize+batchSize+punt.Frames) + frame.CacheSize
	for _, p := range stage.Of(s) {
		frames += bottleneck.Limits(p.Bottleneck, p.Circuits).Frames() + bottleneck.ControlFrames + (workers-1)*(handoffRing+releasedRing)
		frames += (shardsOf(p, workers) - 1) * ((workers-1)*handoffRing + 2*batchSize)
		if plainQueue(p) {
			frames += (workers - 1) * p.Frames()
		}
	}
	return frames
}

// plainQueue reports whether a bottleneck only holds packets while the link is
// full. Each worker can then have its own.
func plainQueue(b stage.Stage) bool {
	return !b.Shared && b.Rate == 0 && b.Delay == 0 && b.DeviceQueue == 0 && b.Impairments == spec.Impairments{}
}

// shardsOf returns how many workers get a bottleneck of their own for a port's circuits.
func shardsOf(p stage.Stage, workers int) int {
	if !p.Circuits || p.Shared || !tree.Shardable(p.Bottleneck) {
		return 1
	}
	return min(workers, tree.MostShards)
}

// Engine is the workers and schedulers of a router. State, Curve and Quiesce may be
// called at any time, and Circuits at any time but during a change or another call of it. Calls
// of its other methods must not overlap.
type Engine struct {
	pool     *frame.Pool
	origin   time.Time
	workers  []*worker
	ports    []portOwner // and last the shared stage, if there is one
	links    int         // how many of those are ports
	shared   *shared     // or nil
	hasLine  bool
	layout   *tree.Layout // nil if there are no subscribers
	injector *punt.Injector
	running  sync.WaitGroup

	// OnError receives errors that do not stop the engine. Set it before Start.
	OnError func(port int, err error)
	// Priority, unless it is 0, makes the workers real-time threads. Set it before Start.
	Priority int
	// Clock, unless it is nil, tells the time in place of the real clock. It starts at about 0
	// and never goes back, and any goroutine may call it. Set it before Start.
	Clock func() time.Duration
}

// portOwner is a port's scheduler and the worker that owns it.
type portOwner struct {
	owner *worker
	*scheduler
	shards []*scheduler // by rank, from the owner's on; settled at the start
	shares *tree.Shards
	tuner  *tuner
	stage  stage.Stage
	// plain says that the port has been the same plain queue from the start. After a
	// change it cannot be again, since packets would overtake those with the owner.
	plain bool
}

// New returns an engine whose ports have no devices yet. s must be resolved.
// Each worker gets its own forwarder.
func New(s spec.Router, pool *frame.Pool, forwarder func() forward.Forwarder) (*Engine, error) {
	return NewWith(s, nil, pool, forwarder)
}

// NewWith is New with the subscribers that s names, or nil.
func NewWith(s spec.Router, subscribers *subscriber.Tree, pool *frame.Pool, forwarder func() forward.Forwarder) (_ *Engine, err error) {
	stages := stage.Of(s)
	e := &Engine{pool: pool, origin: time.Now(), ports: make([]portOwner, len(stages)), links: len(s.Ports), hasLine: s.WAN != "", OnError: func(int, error) {}}
	if e.layout, err = e.layOut(subscribers); err != nil {
		return nil, err
	}
	if e.injector, err = punt.NewInjector(pool, len(stages)); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, e.close())
		}
	}()
	for _, cpu := range host.WorkerCPUs(s.CPUs) {
		w := &worker{
			engine: e, cpu: cpu, clock: clock.New(e.origin), cache: pool.NewCache(), forwarder: forwarder(), idler: idler{poll: s.Poll},
			ports: make([]portState, len(stages)), touched: make([]int, 0, len(s.Ports)), punts: e.injector.NewQueue(),
		}
		if w.sleeper, err = newSleeper(); err != nil {
			return nil, err
		}
		e.workers = append(e.workers, w)
	}
	e.limitPunts(s.KernelPPS)
	if len(stages) > e.links { // its owner has the first receive queue of the port that feeds it
		e.shared = &shared{index: e.links, feeder: max(s.WANPort(), 0)}
		e.shared.owner = e.ranked(e.links, 0)
	}
	for i, p := range stages {
		if err := e.addPort(i, p, subscribersOf(p, e.layout)); err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
	}
	e.steer(stages)
	return e, nil
}

// limitPunts gives each worker its share of kernel_pps.
func (e *Engine) limitPunts(pps int) {
	for _, w := range e.workers {
		w.call(func(now time.Duration) { w.punts.SetLimit(now, float64(pps)/float64(len(e.workers))) })
	}
}

// addPort makes port i's scheduler. Its owner is the worker that has the first
// receive queue of the next port, so that between two ports of one queue each
// no packet changes workers.
func (e *Engine) addPort(i int, p stage.Stage, who bottleneck.Subscribers) error {
	o := portOwner{owner: e.ranked(i, 0), shares: new(tree.Shards), stage: p, plain: plainQueue(p)}
	for r, who := range o.shares.Split(who, shardsOf(p, len(e.workers))) {
		w := e.ranked(i, rank(r))
		b, err := bottleneck.New(p.Bottleneck, who, &e.pool.Memory, w.cache)
		if err != nil {
			return err
		}
		s := &scheduler{Bottleneck: b, port: &w.ports[i], sliced: sendsInSlices(p)}
		if r > 0 {
			s.released = ring.New[frame.Frame](releasedRing)
		}
		o.shards, w.schedulers, s.port.scheduler = append(o.shards, s), append(w.schedulers, s), s
	}
	o.scheduler = o.shards[0]
	e.ports[i] = o
	for r := range rank(len(e.workers)) {
		state := &e.ranked(i, r).ports[i]
		state.sorted, state.direct, state.shared = make([]frame.Frame, 0, batchSize), r == 0, o.Bottleneck
		for to, s := range o.shards {
			if rank(to) != r {
				state.outlets[to] = outlet{ring.New[frame.Frame](handoffRing), e.ranked(i, rank(to)).sleeper.doorbell}
				s.handoffs = append(s.handoffs, handoff{state.outlets[to].Ring, r})
			}
		}
	}
	return nil
}

// ranked returns the worker that has a rank for a port.
func (e *Engine) ranked(port int, r rank) *worker {
	if port == e.links {
		return e.workerFor(e.shared.feeder, int(r))
	}
	return e.workerFor((port+1)%e.links, int(r))
}

func (e *Engine) workerFor(port, queue int) *worker { return e.workers[(port+queue)%len(e.workers)] }

func (e *Engine) now() time.Duration {
	if e.Clock != nil {
		return e.Clock()
	}
	return time.Since(e.origin)
}

// Start sets the workers going. A worker never yields its share of GOMAXPROCS,
// so Start raises that if it would leave the rest of the program too little.
// After an error, Stop must still be called.
func (e *Engine) Start() error {
	if need := len(e.workers) + 2; runtime.GOMAXPROCS(0) < need {
		runtime.GOMAXPROCS(need)
	}
	host.ShortenSlices()
	e.running.Go(e.injector.Run)
	for _, w := range e.workers {
		if err := w.start(&e.running, e.Priority); err != nil {
			return err
		}
	}
	for i := range e.ports {
		e.startTuner(i)
	}
	return nil
}

// Quiesce returns once every worker has finished the pass that it was in: it is
// an RCU grace period.
func (e *Engine) Quiesce() {
	for _, w := range e.workers {
		w.call(func(time.Duration) {})
	}
}

// Stop drains the engine and ends the workers. State still works afterwards.
func (e *Engine) Stop(patience time.Duration) error {
	err := e.Drain(patience)
	for i := range e.ports {
		e.ports[i].tuner.stop()
	}
	for _, w := range e.workers {
		w.call(func(time.Duration) { w.stopped = true })
	}
	e.injector.Stop()
	e.running.Wait()
	return errors.Join(err, e.close())
}

func (e *Engine) close() error {
	err := e.injector.Close()
	for _, w := range e.workers {
		err = errors.Join(err, w.sleeper.close())
	}
	return err
}
