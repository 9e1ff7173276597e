package punt

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
)

// quantum is how many packets the injector takes from one ring in its turn.
const quantum = 32

// Injector gives punted packets to Linux. Linux does its work on a packet inside
// the system call, so the injector is a thread apart, and no worker waits for it.
type Injector struct {
	memory   *frame.Memory
	cache    *frame.Cache
	rings    []*ring.Ring[Packet]
	doorbell *port.Doorbell
	outcomes []outcome // by port
	rounds   atomic.Uint64
	stopping atomic.Bool
}

type outcome struct{ injected, refused atomic.Uint64 }

// NewInjector returns an injector that has no queues yet.
func NewInjector(pool *frame.Pool, ports int) (*Injector, error) {
	doorbell, err := port.NewDoorbell()
	if err != nil {
		return nil, err
	}
	return &Injector{memory: &pool.Memory, cache: pool.NewCache(), doorbell: doorbell, outcomes: make([]outcome, ports)}, nil
}

// NewQueue returns the queue for one worker. It must come before Run.
func (in *Injector) NewQueue() *Queue {
	q := &Queue{injector: in, policers: newPolicers(len(in.outcomes))}
	for kind := range q.rings {
		size := policedRing
		if kind < unpoliced {
			size = unpolicedRing
		}
		q.rings[kind] = ring.New[Packet](size)
	}
	in.rings = append(in.rings, q.rings[:]...)
	return q
}

// Outcome counts the packets from a port that Linux took, and that it refused.
func (in *Injector) Outcome(port int) (injected, refused uint64) {
	return in.outcomes[port].injected.Load(), in.outcomes[port].refused.Load()
}

// Run injects until Stop has been called and the rings are empty.
func (in *Injector) Run() {
	polled := []unix.PollFd{{Fd: int32(in.doorbell.FD()), Events: unix.POLLIN}}
	for {
		if in.round() > 0 {
			continue
		}
		in.doorbell.Arm()
		stopping := in.stopping.Load()
		if in.round() == 0 {
			if stopping {
				return
			}
			_, _ = unix.Poll(polled, -1) // after an interruption the loop looks again
			in.doorbell.Clear()
		}
		in.doorbell.Disarm()
	}
}

// round gives each ring a turn.
func (in *Injector) round() (total int) {
	for _, r := range in.rings {
		packets := r.Peek(quantum)
		for _, p := range packets {
			err := p.To.Inject(packet.Finished(in.memory, p.Frame))
			in.cache.FreeOne(p.Frame)
			if err != nil {
				in.outcomes[p.In].refused.Add(1)
			} else {
				in.outcomes[p.In].injected.Add(1)
			}
		}
		r.Discard(len(packets))
		total += len(packets)
	}
	in.rounds.Add(1)
	return total
}

// Sync returns once the packets that were queued before the call have been
// injected: when a ring is empty, or has had enough turns to be gone through.
func (in *Injector) Sync() {
	enough := in.rounds.Load() + unpolicedRing/quantum + 2
	for _, r := range in.rings {
		for r.Len() > 0 && in.rounds.Load() < enough {
			time.Sleep(100 * time.Microsecond)
		}
	}
}

// Stop makes Run return.
func (in *Injector) Stop() {
	in.stopping.Store(true)
	in.doorbell.Ring()
}

// Close frees the injector, after Run has returned.
func (in *Injector) Close() error { return in.doorbell.Close() }
