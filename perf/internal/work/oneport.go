package work

import (
	"errors"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/spec"
)

// TransmitCost is what OnePort's driver spends on a packet. It is an assumption:
// about 40 million packets a second for a core that does nothing else.
const TransmitCost = 25 * time.Nanosecond

// costlyQueue is a receive queue that always has packets, and a transmit queue
// that keeps its worker busy as a driver would.
type costlyQueue struct {
	_      cacheline.Pad
	memory *frame.Memory
	_      cacheline.Pad
}

func (q *costlyQueue) Receive(batch []frame.Frame, cache *frame.Cache) int {
	n := cache.Take(batch)
	for i, f := range batch[:n] {
		batch[i] = q.memory.Start(f).WithLen(60)
	}
	return n
}

func (*costlyQueue) Transmit(batch []frame.Frame, cache *frame.Cache) {
	for start, cost := time.Now(), TransmitCost*time.Duration(len(batch)); time.Since(start) < cost; {
		continue
	}
	cache.Free(batch)
}

func (*costlyQueue) FD() int                                { return -1 }
func (*costlyQueue) Room(*frame.Cache) (room, inFlight int) { return forward.MaxBatch, 0 }
func (*costlyQueue) Pending() bool                          { return false }
func (*costlyQueue) Outcome() (unsent, refused uint64)      { return 0, 0 }

// OnePort bridges one direction through one port that is shaped, on default
// settings, at a rate that it never reaches. Each CPU has a worker, a receive queue
// and a transmit queue. It returns the packets sent a second.
func OnePort(cpus []int, over time.Duration) (pps float64, err error) {
	link := spec.Bottleneck{Params: aqm.Params{Rate: 100 * aqm.Gbit}}
	s, err := spec.Router{Mode: spec.Bridge, CPUs: cpus, Poll: spec.Busy, Ports: []spec.Port{{Name: "a"}, {Name: "b", Bottleneck: link}}}.Resolve()
	if err != nil {
		return 0, err
	}
	pool, err := frame.NewPool(engine.Frames(s), 2048)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()
	e, err := engine.New(s, pool, func() forward.Forwarder { return forward.Bridge{} })
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, e.Stop(0)) }()
	var in, out port.Device
	for range cpus {
		q := &costlyQueue{memory: &pool.Memory}
		in.Receivers, out.Transmitters = append(in.Receivers, q), append(out.Transmitters, q)
	}
	if err := errors.Join(e.Connect(0, in), e.Connect(1, out), e.Start()); err != nil {
		return 0, err
	}
	time.Sleep(over / 10)
	before := e.State()
	time.Sleep(over)
	after := e.State()
	return float64(after.Ports[1].Sent-before.Ports[1].Sent) / (after.Uptime - before.Uptime).Seconds(), nil
}
