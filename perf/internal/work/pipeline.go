package work

import (
	"cmp"
	"errors"
	"net/netip"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/spec"
)

// Pipeline is the real engine between two ports in memory, each of which sends to
// the other: check, route, rewrite, decide, queue and shape.
type Pipeline struct {
	Prefixes4, Prefixes6 []netip.Prefix
	v4, v6               *fib.Table
}

// onLink is the value of the route to the hosts on the link.
const onLink = Gateways + 1

// NewPipeline builds the tables.
func NewPipeline() (_ *Pipeline, err error) {
	p := &Pipeline{Prefixes4: Prefixes(Routes4, false), Prefixes6: Prefixes(Routes6, true)}
	if p.v4, err = newTable(fib.New4, p.Prefixes4); err != nil {
		return nil, err
	}
	if p.v6, err = newTable(fib.New6, p.Prefixes6); err != nil {
		return nil, err
	}
	return p, p.v4.Add(link, fib.Route{Value: onLink})
}

func newTable(empty func() (*fib.Table, error), prefixes []netip.Prefix) (*fib.Table, error) {
	table, err := empty()
	for i := 0; i < len(prefixes) && err == nil; i++ {
		err = table.Add(prefixes[i], fib.Route{Value: fib.Value(1 + i%Gateways)})
		table.Reclaim()
	}
	return table, err
}

// Close frees the tables.
func (p *Pipeline) Close() error { return errors.Join(p.v4.Close(), p.v6.Close()) }

// view returns the state in which every route leads out of one port.
func (p *Pipeline) view(w Workload, out int) *forward.View {
	port := forward.Port{MAC: forward.MACOf(portMAC), Forward4: true, Forward6: true}
	if w.RPF {
		port.RPF = forward.Loose
	}
	view := &forward.View{V4: p.v4, V6: p.v6, Groups: new(forward.Groups), Neighbours: forward.NewNeighbours(), Ports: []forward.Port{port, port}}
	view.AddOwn(own)
	neighbour := func(address netip.Addr, i int) *forward.Neighbour {
		n := view.Neighbours.Add(forward.KeyOn(out, address))
		n.Set(forward.MAC(neighbourOUI | i<<32))
		return n
	}
	by := func(gateway *forward.Neighbour) forward.Adjacency {
		return forward.Adjacency{Gateway: gateway, Source: port.MAC, MTU: 1500, Decision: forward.Transmit.To(out), Weight: 1}
	}
	view.Groups[0].Store(&forward.NextHopGroup{Action: forward.Drop})
	for i := range Gateways {
		var paths []forward.Adjacency
		for j := i; j == i || w.ECMP && j < i+Paths; j++ {
			paths = append(paths, by(neighbour(netip.AddrFrom4([4]byte{198, 18, 2, byte(j % Gateways)}), j%Gateways)))
		}
		view.Groups[1+i].Store(forward.NewGroup(paths))
	}
	view.Groups[onLink].Store(forward.NewGroup([]forward.Adjacency{by(nil)}))
	for i := range Flows {
		neighbour(hostOnLink(i), i)
	}
	return view
}

// byPort gives each port its own view of the one table.
type byPort [2]*forward.Router

func (r *byPort) Forward(in int, frames []frame.Frame, decisions []forward.Decision) bool {
	return r[in].Forward(in, frames, decisions)
}

// Run forwards for a time, with a worker on each CPU and packets coming in by the
// first sources ports. It fails unless the outcome shows that the work was done.
func (p *Pipeline) Run(w Workload, cpus []int, sources int, over time.Duration) (_ Outcome, err error) {
	queue := aqm.Params{Algorithm: "ref-red", Rate: 400 * aqm.Gbit, MinTh: 256, MaxTh: 768, Limit: 2048, Weight: 1.0 / 512, MaxP: 0.2, ECN: w.ECN}
	shaped := spec.Bottleneck{Params: queue}
	s, err := spec.Router{CPUs: cpus, Poll: spec.Busy, Priority: spec.NoPriority, Ports: []spec.Port{{Name: "a", Bottleneck: shaped}, {Name: "b", Bottleneck: shaped}}}.Resolve()
	if err != nil {
		return Outcome{}, err
	}
	pool, err := newPool(engine.Frames(s), slotSize)
	if err != nil {
		return Outcome{}, err
	}
	defer func() { err = errors.Join(err, pool.Close()) }()
	var views [2]atomic.Pointer[forward.View] // by the port that packets come in by
	var devices [2]*device                    // likewise
	heads := p.Heads(w)
	for in := range views {
		views[in].Store(p.view(w, 1-in))
		devices[in] = &device{memory: pool.Memory, heads: heads, batch: cmp.Or(w.Batch, forward.MaxBatch), overload: w.Overload}
	}
	e, err := engine.New(s, pool, func() forward.Forwarder {
		return &byPort{forward.NewRouter(&pool.Memory, &views[0], 0), forward.NewRouter(&pool.Memory, &views[1], 0)}
	})
	if err != nil {
		return Outcome{}, err
	}
	for i, d := range devices {
		err = errors.Join(err, e.Connect(i, port.Device{Receivers: []port.Receiver{d}[:min(sources-i, 1)], Transmitters: []port.Transmitter{devices[1-i]}}))
	}
	runtime.GC() // now, and not while the worker is timed
	if err = errors.Join(err, e.Start()); err != nil {
		return Outcome{}, errors.Join(err, e.Stop(0))
	}
	time.Sleep(over / 10)
	before := e.State()
	time.Sleep(over)
	o := between(before, e.State())
	if err = e.Stop(0); devices[0].unrewritten+devices[1].unrewritten > 0 {
		err = errors.Join(err, errors.New("a packet was sent that had not been rewritten"))
	}
	return o, errors.Join(err, w.Check(o))
}

func between(before, after engine.State) Outcome {
	var received, sent, dropped, marked float64
	for i := range after.Ports {
		a, b := &after.Ports[i], &before.Ports[i]
		// The workers are asked in turn, and what arrives meanwhile counts as in a handoff.
		received += float64(int64((a.Received.Packets - a.InHandoff) - (b.Received.Packets - b.InHandoff)))
		sent += float64(a.Sent - b.Sent)
		dropped += float64(a.Drops.Total() - b.Drops.Total())
		marked += float64(a.Marked - b.Marked)
	}
	return Outcome{received / (after.Uptime - before.Uptime).Seconds(), sent / received, dropped / received, marked / received}
}
