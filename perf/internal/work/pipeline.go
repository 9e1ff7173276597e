package work

import (
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/cacheline"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/perf/internal/wire"
	"github.com/weir-router/weir/spec"
)

// The pipeline's table, its next hops, and the destinations of its packets.
const (
	Routes       = 100_000
	Gateways     = 16
	Destinations = 4096
)

// PortMAC is the address of the pipeline's ports.
var PortMAC = net.HardwareAddr{2, 0, 0, 0, 0, 1}

// Traffic is a routing table and the headers of 60-byte packets that follow it.
// Route i leads to gateway i%Gateways.
type Traffic struct {
	Prefixes []netip.Prefix
	Heads    [Destinations][48]byte
}

// NewTraffic returns the pipeline's workload.
func NewTraffic() (*Traffic, error) {
	t, random := &Traffic{Prefixes: Prefixes(Routes, false)}, rand.New(rand.NewPCG(1, 1))
	for i := range t.Heads {
		packet, err := wire.Packet(PortMAC, PortMAC, t.Prefixes[random.IntN(Routes)].Addr().Next().AsSlice(), i, 60)
		if err != nil {
			return nil, err
		}
		copy(t.Heads[i][:], packet)
	}
	return t, nil
}

// device stands in for a NIC that always has packets: it writes a header into
// each free frame, and frees what it is given to send.
type device struct {
	_      cacheline.Pad
	memory frame.Memory
	heads  *[Destinations][48]byte
	next   int
	_      cacheline.Pad
}

func (d *device) Receive(batch []frame.Frame, cache *frame.Cache) int {
	batch = batch[:cache.Take(batch)]
	memory, heads, next := d.memory, d.heads, d.next
	for i, f := range batch {
		// Headers are staggered across the cache's sets, as DPDK's buffers are.
		slot := uint64(memory.Slot(f))
		f = frame.At(slot*2048+slot/2%16*64, 60)
		*(*[48]byte)(memory.Head(f)[:]) = heads[uint(next+i)%Destinations]
		batch[i] = f
	}
	d.next = next + len(batch)
	return len(batch)
}

func (*device) FD() int                                          { return -1 }
func (*device) Room(*frame.Cache) (room, inFlight int)           { return forward.MaxBatch, 0 }
func (*device) Transmit(batch []frame.Frame, cache *frame.Cache) { cache.Free(batch) }
func (*device) Pending() bool                                    { return false }
func (*device) Outcome() (unsent, refused uint64)                { return 0, 0 }

// Pipeline is the real engine between two such devices, each of which sends to
// the other: parse, route, decide, queue and shape.
type Pipeline struct {
	traffic *Traffic
	table   *fib.Table
	views   [2]atomic.Pointer[forward.View] // by the port that packets come in by
}

// NewPipeline builds the tables.
func NewPipeline(t *Traffic) (_ *Pipeline, err error) {
	p := &Pipeline{traffic: t}
	if p.table, err = fib.New4(); err != nil {
		return nil, err
	}
	for i, prefix := range t.Prefixes {
		err = errors.Join(err, p.table.Add(prefix, fib.Route{Value: fib.Value(1 + i%Gateways)}))
	}
	port := forward.Port{MAC: forward.MACOf(PortMAC), Forward4: true}
	for in := range p.views {
		view := &forward.View{V4: p.table, Groups: new(forward.Groups), Neighbours: forward.NewNeighbours(), Ports: []forward.Port{port, port}}
		view.Groups[0].Store(&forward.NextHopGroup{Action: forward.Drop})
		for i := range Gateways {
			gateway := view.Neighbours.Add(forward.KeyOn(1-in, netip.AddrFrom4([4]byte{198, 18, 2, byte(i)})))
			gateway.Set(forward.MAC(2 + i<<40))
			view.Groups[1+i].Store(forward.NewGroup([]forward.Adjacency{{Gateway: gateway, Source: port.MAC, MTU: 1500, Decision: forward.Transmit.To(1 - in), Weight: 1}}))
		}
		p.views[in].Store(view)
	}
	return p, err
}

// Close frees the tables.
func (p *Pipeline) Close() error { return p.table.Close() }

// byPort gives each port its own view of the one table.
type byPort [2]*forward.Router

func (r *byPort) Forward(in int, frames []frame.Frame, decisions []forward.Decision) bool {
	return r[in].Forward(in, frames, decisions)
}

// Run forwards for a time, with a worker on each CPU and packets coming in by
// the first sources ports, and returns the packets sent a second.
func (p *Pipeline) Run(cpus []int, sources int, over time.Duration) (pps float64, err error) {
	link := spec.Bottleneck{Params: aqm.Params{Algorithm: "ref-red", Rate: 400 * aqm.Gbit, MinTh: 256, MaxTh: 768, Limit: 2048, Weight: 1.0 / 512}}
	s, err := spec.Router{CPUs: cpus, Poll: spec.Busy, Ports: []spec.Port{{Name: "a", Bottleneck: link}, {Name: "b", Bottleneck: link}}}.Resolve()
	if err != nil {
		return 0, err
	}
	pool, err := frame.NewPool(engine.Frames(s), 2048)
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()
	e, err := engine.New(s, pool, func() forward.Forwarder {
		return &byPort{forward.NewRouter(&pool.Memory, &p.views[0], 0), forward.NewRouter(&pool.Memory, &p.views[1], 0)}
	})
	if err != nil {
		return 0, err
	}
	for i := range s.Ports {
		d := &device{memory: pool.Memory, heads: &p.traffic.Heads}
		err = errors.Join(err, e.Connect(i, port.Device{Receivers: []port.Receiver{d}[:min(sources-i, 1)], Transmitters: []port.Transmitter{d}}))
	}
	defer func() { err = errors.Join(err, e.Stop(0)) }()
	if err := errors.Join(err, e.Start()); err != nil {
		return 0, err
	}
	time.Sleep(over / 10)
	before := e.State()
	time.Sleep(over)
	after := e.State()
	sent := after.Ports[0].Sent + after.Ports[1].Sent - before.Ports[0].Sent - before.Ports[1].Sent
	return float64(sent) / (after.Uptime - before.Uptime).Seconds(), nil
}
