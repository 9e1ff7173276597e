package engine

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/ring"
)

const (
	// kernelRing is how many packets a worker may have waiting for the courier.
	// Traffic that no meter limits leaves the last quarter to the exceptions.
	kernelRing = 2048

	// What the kernel forwards for us does not pass the bottleneck. On a shaped
	// port it is held to this share of the rate, after a burst that lets the
	// largest datagram through in fragments.
	bypassShare = 20
	bypassBurst = 128 << 10
)

// meter is a rate limit, kept as the time up to which its allowance is spent.
type meter struct {
	cost  float64 // nanoseconds for each unit; 0 for no limit
	burst time.Duration
	spent time.Duration
}

// set changes the limit; a perSecond of 0 lifts it.
func (m *meter) set(perSecond, burst float64) {
	if m.cost = 0; perSecond > 0 {
		m.cost = 1e9 / perSecond
	}
	m.burst = time.Duration(burst * m.cost)
}

func (m *meter) allow(now time.Duration, units int) bool {
	if m.cost > 0 && m.spent-now > m.burst {
		return false
	}
	m.spent = max(m.spent, now) + time.Duration(float64(units)*m.cost)
	return true
}

// meters limit one worker's exceptions for one port. Each kind has its own, so
// that a flood of one does not shut out another.
type meters struct {
	packets, bytes [forward.Slow - forward.Refused + 1]meter
}

// set gives the meters one worker's share of the limits.
func (m *meters) set(pps int, rate aqm.Rate, workers int) {
	share := float64(pps) / float64(workers)
	for i := range m.packets {
		m.packets[i].set(share, share/10+16)
		if forward.Refused+forward.Way(i) != forward.Refused { // what is refused leaves by no port
			m.bytes[i].set(float64(rate)/8/bypassShare/float64(workers), bypassBurst)
		}
	}
}

// parcel is a packet on its way to the kernel.
type parcel struct {
	frame frame.Frame
	port  int
	to    port.Injector
}

// divert deals with a frame that does not go out by a port, and reports whether
// the courier has work.
func (w *worker) divert(now time.Duration, in int, exit forward.Exit, f frame.Frame) bool {
	l, way := &w.lanes[in], exit.Way()
	room := 0
	switch {
	case way > forward.Slow, l.shadowed && (way == forward.Local || way == forward.Refused):
		l.ways[way]++
		w.cache.FreeOne(f)
		return false
	case l.kernel == nil:
	case way < forward.Refused:
		room = w.toKernel.Free() - kernelRing/4
	default:
		m := &w.lanes[exit.Port()].meters
		if i := way - forward.Refused; m.packets[i].allow(now, 1) && m.bytes[i].allow(now, f.Len()) {
			room = w.toKernel.Free()
		}
	}
	if room <= 0 {
		l.limited++
		w.cache.FreeOne(f)
		return false
	}
	l.ways[way]++
	w.toKernel.Push([]parcel{{f, in, l.kernel}})
	return true
}

// courier gives packets to the kernel. The kernel's work on them is done in the
// system call, so the courier is a thread apart, and no worker waits for it.
type courier struct {
	memory    *frame.Memory
	cache     *frame.Cache
	rings     []*ring.Ring[parcel]
	bell      *port.Doorbell
	failed    []atomic.Uint64 // by port
	delivered []atomic.Uint64 // by ring
	stop      atomic.Bool
}

func (c *courier) run() {
	polled := []unix.PollFd{{Fd: int32(c.bell.FD()), Events: unix.POLLIN}}
	for {
		if c.deliver() > 0 {
			continue
		}
		c.bell.Arm()
		stopping := c.stop.Load()
		if c.deliver() == 0 {
			if stopping {
				return
			}
			_, _ = unix.Poll(polled, -1) // after an interruption the loop looks again
			c.bell.Silence()
		}
		c.bell.Disarm()
	}
}

func (c *courier) deliver() (delivered int) {
	for i, r := range c.rings {
		parcels := r.Peek(64)
		for _, p := range parcels {
			if p.to.Inject(c.memory.Bytes(p.frame)) != nil {
				c.failed[p.port].Add(1)
			}
			c.cache.FreeOne(p.frame)
		}
		r.Discard(len(parcels))
		c.delivered[i].Add(uint64(len(parcels)))
		delivered += len(parcels)
	}
	return delivered
}
