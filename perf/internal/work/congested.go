package work

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"time"

	"gonum.org/v1/gonum/floats"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

const (
	// Nodes is how many nodes the circuits are under.
	Nodes = 16
	// Plans is the packets a second that the plans add up to on the real clock. Neither they nor
	// the nodes nor the port's rate hold a packet back: the link does, however fast the scheduler is.
	Plans    = 32e6
	portRate = 400 * aqm.Gbit
)

// Congested is a bridge in memory whose link is offered five packets for each four that it
// takes, so that its queues stay full. dpdk/sched.c does the same with circuits.
type Congested struct {
	Name string
	// Circuits have equal plans and four flows each. If there are none, the port has Flows.
	Circuits, Flows int
	Queue           aqm.Params // the port's settings, but for its rate
	// Shaped, unless it is 0, is a rate that binds in place of the link: the sum of the plans,
	// or the port's if there are none. The engine then runs in virtual time, in which packets
	// arrive at five quarters of that rate.
	Shaped aqm.Rate
	// SlotSize is the memory for a frame, of which only the headers are touched. 0 is 2048.
	SlotSize int
	// TCP makes the packets TCP's, with no audit. Unwatched keeps the circuits from measuring it.
	TCP, Unwatched bool
}

// CircuitQueues returns a number of circuits under each kind of queue. The first is a FIFO with
// RED, as rte_sched has. The limit is long enough for CoDel to act on its default settings.
func CircuitQueues(circuits int) []Congested {
	limit := 8
	if circuits < 10_000 {
		limit = 32
	}
	fifo := aqm.Params{Algorithm: "red", Limit: limit, MinTh: float64(limit) / 8, MaxTh: float64(limit) * 3 / 8, Weight: 0.5, MaxP: 0.1}
	return []Congested{
		{Name: "fifo", Circuits: circuits, Queue: fifo},
		{Name: "default", Circuits: circuits, Queue: aqm.Params{Limit: limit}},
		{Name: "fq-codel", Circuits: circuits, Queue: aqm.Params{Algorithm: aqm.FQCoDelQueue, Limit: limit}},
		{Name: "cake", Circuits: circuits, Queue: aqm.Params{Algorithm: aqm.CakeQueue, Limit: limit}},
		{Name: "binding", Circuits: circuits, Queue: aqm.Params{Algorithm: aqm.FQCoDelQueue, Limit: limit}, Shaped: 100 * aqm.Gbit},
	}
}

// ManyCircuits returns FIFOs with RED for up to a million circuits. Its limit makes the shared
// buffer hold four packets for each, and its slots are small so that those fit in memory.
func ManyCircuits(circuits int) Congested {
	c := CircuitQueues(circuits)[0]
	c.Queue.Limit, c.SlotSize = 4*circuits, 256
	return c
}

// FlowQueues returns a port with fq-codel and a queue for each of its flows. Its buffer holds
// over twice CoDel's target.
func FlowQueues(flows int) Congested {
	c := Congested{Name: "fq-codel", Flows: flows, Shaped: 10 * aqm.Gbit, Queue: aqm.Params{Algorithm: aqm.FQCoDelQueue, Flows: flows, Limit: 10240}}
	if 4*flows > c.Queue.Limit {
		c.Shaped, c.Queue.Limit = 100*aqm.Gbit, 4*flows
	}
	return c
}

// ByDefault returns the same port with the default queue, which has 1,024 flow queues.
func (c Congested) ByDefault() Congested {
	c.Name, c.Queue = "default", aqm.Params{Limit: c.Queue.Limit}
	return c
}

// OneQueue returns the same port with a single queue that is as deep. A fifth of the packets
// must go, and `red-le` drops those at about two thirds of max_th.
func (c Congested) OneQueue() Congested {
	depth := c.Queue.Limit
	c.Name, c.Queue = "fifo", aqm.Params{Limit: 2 * depth, MaxTh: 1.5 * float64(depth), Weight: 1.0 / 512, Count: aqm.CountBytes}
	return c
}

// Hosts returns how many destinations the packets have.
func (c Congested) Hosts() int { return cmp.Or(c.Circuits, c.Flows) }

// WarmPackets returns how many packets must be sent before the queues have filled.
func (c Congested) WarmPackets() int { return max(24*c.Hosts(), 400*min(c.Hosts(), 4096)) }

// AuditPackets returns how many packets an audit needs.
func (c Congested) AuditPackets() int { return max(20e6, 40*c.Hosts()) }

// Buffer returns how many packets the circuits may hold between them.
func (c Congested) Buffer() (int, error) {
	c.Queue.Rate = portRate
	resolved, err := spec.Bottleneck{Params: c.Queue}.Resolve()
	return tree.Buffer(resolved), err
}

func (c Congested) tree() *subscriber.Tree {
	if c.Circuits == 0 {
		return nil
	}
	plan := subscriber.Plan{Max: cmp.Or(c.Shaped, Plans*8*longFrame) / aqm.Rate(c.Circuits)}
	t := &subscriber.Tree{Circuits: make([]subscriber.Circuit, c.Circuits), Unwatched: c.Unwatched}
	for i := range Nodes {
		t.Nodes = append(t.Nodes, subscriber.Node{Name: strconv.Itoa(i), Parent: subscriber.Root, Max: [2]aqm.Rate{portRate, portRate}})
	}
	for i := range t.Circuits {
		t.Circuits[i] = subscriber.Circuit{
			ID: strconv.Itoa(i), Parent: int32(i % Nodes), Addresses: []netip.Prefix{netip.PrefixFrom(hostOf(i), 32)}, Plan: [2]subscriber.Plan{plan, plan},
		}
	}
	return t
}

// Scheduler is the engine under congestion. It runs only during calls of its methods.
type Scheduler struct {
	bridge *bridge
	link   *congestedLink
	hosts  int
}

// Start returns an engine whose queues have filled, with a worker on each of one, two or four CPUs.
func (c Congested) Start(cpus []int) (*Scheduler, error) {
	flowsEach := flowsPerCircuit
	if c.Queue.Rate = portRate; c.Circuits == 0 {
		c.Queue.Rate, flowsEach = cmp.Or(c.Shaped, portRate), 1
	}
	b, err := newBridge(spec.Bottleneck{Params: c.Queue}, c.Circuits > 0, spec.Busy, cpus, cmp.Or(c.SlotSize, slotSize))
	if err != nil {
		return nil, err
	}
	l := newCongestedLink(b.pool.Base(), c.Hosts(), flowsEach, len(cpus))
	l.tcp = c.TCP
	var in, out port.Device
	for _, q := range l.queues {
		in.Receivers, out.Transmitters = append(in.Receivers, q), append(out.Transmitters, q)
	}
	if err = b.build(c.tree()); err == nil {
		l.origin, b.Clock = time.Now(), l.now
		if c.Shaped > 0 {
			l.perArrival, b.Clock = 8e9*longFrame/float64(c.Shaped)*leaving/arriving, l.virtualNow
		}
		err = b.start(in, out)
	}
	if err != nil {
		return nil, errors.Join(err, b.stop())
	}
	l.hold()
	s := &Scheduler{b, l, c.Hosts()}
	if err := s.send(c.WarmPackets()); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Run forwards for a time, and returns the packets sent a second.
func (s *Scheduler) Run(over time.Duration) (float64, error) {
	sent, took := s.link.run(over)
	return float64(sent) / took.Seconds(), nil
}

// send forwards until some packets have been sent.
func (s *Scheduler) send(packets int) error {
	const step, patience = 20 * time.Millisecond, 10 * time.Second
	for idle := time.Duration(0); packets > 0; {
		sent, took := s.link.run(step)
		if packets, idle = packets-sent, idle+took; sent > 0 {
			idle = 0
		} else if idle > patience {
			return fmt.Errorf("the scheduler sent nothing for %v", patience)
		}
	}
	return nil
}

// Audit forwards some packets and reads each one, which takes too long for a timed run.
func (s *Scheduler) Audit(packets int) (Audit, error) {
	s.link.hosts = make([]hostRecord, s.hosts)
	defer func() { s.link.hosts = nil }()
	before := s.link.received()
	err, counts := s.send(packets), make([]float64, s.hosts)
	for i := range counts {
		counts[i] = float64(s.link.hosts[i].packets.Load())
	}
	due := floats.Sum(counts)
	if s.link.perArrival > 0 {
		due = float64(s.link.received()-before) * leaving / arriving
	}
	a := AuditOf(counts, due)
	a.Reordered = s.link.reordered.Swap(0)
	return a, err
}

// Totals is the packets that a scheduler has received, those that its AQM dropped, those that
// were dropped for lack of room, and those that are waiting.
type Totals struct{ Received, ByAQM, Overflow, Waiting float64 }

// Since returns what was counted after an earlier reading.
func (t Totals) Since(before Totals) Totals {
	return Totals{t.Received - before.Received, t.ByAQM - before.ByAQM, t.Overflow - before.Overflow, t.Waiting}
}

// Totals returns the counts since the start.
func (s *Scheduler) Totals() (Totals, error) {
	s.link.release(forever)
	state := s.bridge.State()
	s.link.hold()
	out := &state.Ports[1]
	byAQM := out.Drops.Early + out.Drops.Forced
	return Totals{float64(state.Ports[0].Received.Packets), float64(byAQM), float64(out.Drops.Total() - byAQM), float64(out.Queue)}, nil
}

// Close stops the engine, and fails unless every frame came back.
func (s *Scheduler) Close() error {
	s.link.release(forever)
	return s.bridge.stop()
}
