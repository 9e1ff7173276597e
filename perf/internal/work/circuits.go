package work

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/datapath/tree"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

const (
	// firstHost is 100.64.0.0, in the space that ISPs share. Circuit i has the address i after it.
	firstHost = 100<<24 | 64<<16

	shortFrame, longFrame = 60, 1514
	portRate              = 400 * aqm.Gbit

	// warmPackets is how many packets each busy circuit is offered before the time is taken.
	warmPackets = 24
)

func hostOf(circuit int) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, firstHost+uint32(circuit))))
}

// Circuits is the real engine as a bridge in memory, with equal circuits under nodes that
// do not bind. Each packet goes down to a circuit at random. dpdk/sched.c does the same.
type Circuits struct {
	Busy, Idle, Nodes int
	Cake              bool // in place of a short FIFO under RED

	// Plans is the packets a second that the plans add up to. Frames are then full-sized, and
	// five arrive for each four that the link would take. With 0 the plans are slack, and the
	// frames are the shortest.
	Plans float64

	TransmitCost time.Duration // what the driver spends on a packet
}

func (c Circuits) tree() *subscriber.Tree {
	plan := subscriber.Plan{Max: cmp.Or(aqm.Rate(c.Plans*8*longFrame/float64(c.Busy)), aqm.Gbit)}
	t := &subscriber.Tree{Circuits: make([]subscriber.Circuit, c.Busy+c.Idle)}
	for i := range c.Nodes {
		t.Nodes = append(t.Nodes, subscriber.Node{Name: strconv.Itoa(i), Parent: subscriber.Root, Max: [2]aqm.Rate{portRate, portRate}})
	}
	for i := range t.Circuits {
		t.Circuits[i] = subscriber.Circuit{
			ID: strconv.Itoa(i), Parent: int32(i % c.Nodes), Addresses: []netip.Prefix{netip.PrefixFrom(hostOf(i), 32)}, Plan: [2]subscriber.Plan{plan, plan},
		}
	}
	return t
}

// bridge is an engine whose second port faces the subscribers.
type bridge struct {
	*engine.Engine
	spec spec.Router
	pool *frame.Pool
}

// newBridge returns a bridge with its frames, and no engine yet.
func newBridge(queue aqm.Params, poll spec.Poll, cpus []int) (b *bridge, err error) {
	b, shaped := new(bridge), spec.Bottleneck{Params: queue}
	b.spec, err = spec.Router{
		Mode: spec.Bridge, CPUs: cpus, Poll: poll, Subscribers: "ShapedDevices.csv", SubscriberPort: "b",
		Ports: []spec.Port{{Name: "a", Bottleneck: shaped}, {Name: "b", Bottleneck: shaped}},
	}.Resolve()
	if err == nil {
		b.pool, err = newPool(engine.Frames(b.spec))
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

// close adds what fails to *err.
func (b *bridge) close(err *error) {
	if b.Engine != nil {
		*err = errors.Join(*err, b.Stop(0))
		if free, repeated := b.pool.Audit(); free != b.pool.Slots() || repeated > 0 {
			*err = errors.Join(*err, fmt.Errorf("%d of %d frames came back, and %d of them twice", free, b.pool.Slots(), repeated))
		}
	}
	*err = errors.Join(*err, b.pool.Close())
}

// Run forwards for a time, with a worker on each CPU.
func (c Circuits) Run(cpus []int, over time.Duration) (_ Outcome, err error) {
	queue := aqm.Params{Algorithm: "red", Rate: portRate, Limit: 8, MinTh: 1, MaxTh: 3, Weight: 0.5, MaxP: 0.1}
	if c.Cake {
		queue = aqm.Params{Algorithm: aqm.CakeQueue, Rate: portRate}
	}
	b, err := newBridge(queue, spec.Busy, cpus)
	if err != nil {
		return Outcome{}, err
	}
	defer b.close(&err)
	queues := make([]*circuitQueue, len(cpus))
	for i := range queues {
		queues[i] = &circuitQueue{circuits: uint64(c.Busy), draw: uint64(i), length: shortFrame, room: forward.MaxBatch, cost: c.TransmitCost}
		if c.Plans > 0 {
			queues[i].length, queues[i].room = longFrame, circuitBatch/5*4
		}
	}
	if c.Plans > 0 {
		b.touch(c.Busy * b.spec.Ports[1].Limit)
	}
	if err := b.build(c.tree()); err != nil {
		return Outcome{}, err
	}
	if err := b.start(queues...); err != nil {
		return Outcome{}, err
	}
	var before engine.State
	for warm := false; !warm; warm = before.Ports[0].Received.Packets >= uint64(warmPackets*c.Busy) {
		time.Sleep(over / 2)
		before = b.State()
	}
	time.Sleep(over)
	o := between(before, b.State())
	for _, r := range b.Circuits() {
		if r.Unmatched.Packets > 0 {
			return o, errors.New("a packet matched no circuit")
		}
	}
	return o, nil
}

// Delivered returns the packets sent a second.
func (o Outcome) Delivered() float64 { return o.PPS * o.Sent }
