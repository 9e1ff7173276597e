package work

import (
	"cmp"
	"encoding/binary"
	"errors"
	"net/netip"
	"strconv"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/engine"
	"github.com/weir-router/weir/internal/datapath/forward"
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

// port gives binding plans the port and the bursts that dpdk/sched.c does: twice their sum,
// and 10 ms or two packets, of which one may be sent on credit.
func (c Circuits) port() (b spec.Bottleneck) {
	b.Params = aqm.Params{Algorithm: "red", Limit: 8, MinTh: 1, MaxTh: 3, Weight: 0.5, MaxP: 0.1}
	if c.Cake {
		b.Params = aqm.Params{Algorithm: aqm.CakeQueue}
	}
	b.Rate = portRate
	if c.Plans > 0 {
		const largestBurst = 256 << 20
		b.Rate = min(aqm.Rate(2*c.Plans*8*longFrame), portRate)
		b.Burst = min(max(int(b.Rate/8/100), 2*c.Busy*longFrame), largestBurst)
	}
	return b
}

// Run forwards for a time, with a worker on each CPU.
func (c Circuits) Run(frames *Frames, cpus []int, over time.Duration) (_ Outcome, err error) {
	b, err := newBridge(frames, c.port(), spec.Busy, cpus)
	if err != nil {
		return Outcome{}, err
	}
	defer b.stop(&err)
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
