// Package dataplane brings a [spec.Router] to life: it attaches to the ports,
// runs the workers, follows the kernel, and puts everything back on Close.
//
// A router works in the network namespace of the process. Starting one raises
// GOMAXPROCS to at least two more than its workers, and shortens the time slice
// of the process's threads.
package dataplane

import (
	"crypto/rand"
	"errors"
	mathrand "math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rs/zerolog"

	"github.com/weir-router/weir/internal/control/logqueue"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/stage"
	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/routesync"
	"github.com/weir-router/weir/internal/linux/rtnl"
	"github.com/weir-router/weir/internal/linux/survey"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

// drainPatience bounds how long Close goes on sending what is waiting.
const drainPatience = 2 * time.Second

// Options are what a router needs besides its description.
type Options struct {
	// Log receives start-up choices and link events. The zero value is silent.
	// It is written from a goroutine of its own. If it falls far behind, lines are
	// dropped and counted in the Status. Start, Change, Set and Close wait up to a
	// second for their lines.
	Log zerolog.Logger
	// Wires stand in for the interfaces of these names, in bridge mode.
	Wires map[string]*Wire
}

// Router is a running router. Its methods are safe for concurrent use.
type Router struct {
	log      zerolog.Logger // writes to logQueue, and so never waits
	logQueue *logqueue.Queue
	engine   *engine.Engine
	ports    []*attachment     // the list is fixed, and mu guards their state
	routes   *routesync.Mirror // nil in bridge mode
	view     atomic.Pointer[forward.View]
	events   *rtnl.Socket // nil if every port is a wire
	marker   [6]byte      // a source MAC that only our own injected frames have
	seed     uint64       // for ports that were given none

	background sync.WaitGroup
	failed     chan error

	// The leases and Status depend on neither lock below.
	leases     leases
	stopLeases func()
	report     atomic.Pointer[report]
	reporting  chan struct{} // holds a token while a goroutine is making a report for Status

	// changing is held through a change and while circuits are read, which may take
	// many seconds. It guards the engine's settings and subscribers, and is taken before mu.
	changing sync.Mutex

	// These are written under both locks, and so may be read under either.
	spec        spec.Router
	subscribers subscribers
	pool        *frame.Pool
	budget      int // of its frames, those for the bottlenecks

	// mu is held while the ports are looked at, attached or detached, which may take as
	// long as a NIC's reset. A change holds it only to swap in what it has prepared.
	mu        sync.Mutex
	cache     *frame.Cache // for opening and closing ports
	umem      *afxdp.UMEM
	steering  port.Steering
	links     netdev.Links
	addresses netdev.AddressList
	surveyor  survey.Surveyor
	notes     egress.Notes
	findings  survey.Findings
	warned    []string
	uncovered []string // warnings of interfaces that the line's download misses
	closed    bool

	// startedOnLinux says that Linux forwarded at the start. The ports' kind of I/O keeps to
	// that, since attaching or removing an XDP program takes many NICs' links down.
	startedOnLinux bool
}

// Start attaches to the ports and begins to forward. After an error nothing is
// left attached or changed. An error that is a [*spec.Error] is the description's.
func Start(s spec.Router, o Options) (*Router, error) {
	s, err := s.Resolve()
	if err != nil {
		return nil, err
	}
	r := &Router{
		spec: s, seed: mathrand.Uint64() >> 12, failed: make(chan error, 1), reporting: make(chan struct{}, 1),
		leases: leases{failures: map[*egress.Redirect]error{}}, stopLeases: func() {},
	}
	r.log, r.logQueue = logqueue.Before(o.Log)
	defer r.logQueue.Flush()
	if r.subscribers, err = loadSubscribers(s); err != nil {
		return nil, err
	}
	_, _ = rand.Read(r.marker[:]) // never fails
	r.marker[0] = r.marker[0]&^1 | 2
	if err := r.start(o.Wires); err != nil {
		r.closed = true
		return nil, errors.Join(err, r.shutDown(0))
	}
	return r, nil
}

func (r *Router) start(wires map[string]*Wire) error {
	for _, step := range []func() error{
		func() error { return r.findPorts(wires) },
		r.checkHost,
		r.makePool,
		r.makeEngine,
		func() error { return eachPort(r.ports, r.lock, r.attach) },
		r.syncRoutes,
		r.startWorkers,
	} {
		if err := step(); err != nil {
			return err
		}
	}
	r.stopLeases = r.leases.keepRenewed(r.engine.Quiesce)
	r.engine.SetOwnAddresses(packet.NewAddressSet(r.addresses.Of(netdev.AnyInterface)))
	r.surveyAtRest()
	if err := eachPort(r.ports, r.engage); err != nil {
		return err
	}
	r.logWarnings()
	r.publish()
	if r.routes != nil {
		r.background.Go(func() { r.fail(r.routes.Run()) })
	}
	if r.events != nil {
		r.background.Go(r.supervise)
	}
	return nil
}

// seeded returns s with a random seed for each port that has none, so that
// senders cannot foresee drops or collide fair queues on purpose.
func (r *Router) seeded(s spec.Router) spec.Router {
	s.Ports = slices.Clone(s.Ports)
	for i := range s.Ports {
		if s.Ports[i].Seed == 0 {
			s.Ports[i].Seed = r.seed + uint64(i)
		}
	}
	if s.WAN != "" && s.Download.Seed == 0 {
		s.Download.Seed = r.seed + uint64(len(s.Ports))
	}
	return s
}

func (r *Router) makeEngine() (err error) {
	ecmpSeed := mathrand.Uint64()
	r.engine, err = engine.NewWith(r.seeded(r.spec), r.subscribers.tree, r.pool, func() forward.Forwarder {
		if r.spec.Mode == spec.Bridge {
			return forward.Bridge{}
		}
		return forward.NewRouter(&r.pool.Memory, &r.view, ecmpSeed)
	})
	if err == nil {
		stages := stage.Of(r.spec)
		r.engine.OnError = func(port int, err error) {
			r.log.Error().Str("port", stages[port].Name).Err(err).Msg("the curve could not be renewed, so the last good one stays")
		}
	}
	return err
}

func (r *Router) startWorkers() error {
	if len(r.interfaces()) == 0 && r.spec.Priority == spec.AutoPriority { // a wire loses nothing by waiting
		return r.engine.Start()
	}
	priority, whyNot := host.WorkerPriority(r.spec)
	if whyNot != nil && r.spec.Priority > 0 {
		return &spec.Error{Port: -1, Key: "priority", Reason: whyNot.Error()}
	}
	if whyNot != nil {
		r.log.Info().Str("why", whyNot.Error()).Msg("the workers are ordinary threads")
	} else {
		r.log.Info().Int("priority", priority).Msg("the workers are real-time threads")
	}
	r.engine.Priority = priority
	return r.engine.Start()
}

func (r *Router) syncRoutes() (err error) {
	if r.spec.Mode != spec.Route {
		return nil
	}
	var names []string
	for _, p := range r.ports {
		names = append(names, p.device.Name)
	}
	r.routes, err = routesync.Open(names, &r.view, r.engine.Quiesce)
	return err
}

func (r *Router) fail(err error) {
	if err != nil {
		select {
		case r.failed <- err:
		default:
		}
	}
}

// Failed delivers an error after which the router can no longer be trusted to
// forward rightly. The caller should then Close it, which lets the kernel take over.
func (r *Router) Failed() <-chan error { return r.failed }

// Close stops receiving, sends what is waiting for up to two seconds, and leaves
// the ports as they were found. It reports an error if a frame went astray.
// Status still works afterwards.
func (r *Router) Close() error {
	r.mu.Lock()
	already := r.closed
	r.closed = true
	r.publish()
	r.mu.Unlock()
	if already {
		return nil
	}
	defer r.logQueue.Flush()
	return r.shutDown(drainPatience)
}

// shutDown undoes as much of start as was done.
func (r *Router) shutDown(patience time.Duration) (err error) {
	if r.events != nil {
		err = r.events.Close()
	}
	if r.routes != nil {
		err = errors.Join(err, r.routes.Stop())
	}
	r.background.Wait()

	r.changing.Lock()
	defer r.changing.Unlock()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopLeases()
	if r.engine != nil {
		err = errors.Join(err, r.disengageAll(), r.engine.Stop(patience))
	}
	err = errors.Join(err, r.detachAll(), r.surveyor.Close(), r.notes.Close())
	if r.routes != nil {
		err = errors.Join(err, r.routes.Close())
	}
	if r.pool != nil {
		err = errors.Join(err, r.auditPool(), r.pool.Close())
	}
	return err
}
