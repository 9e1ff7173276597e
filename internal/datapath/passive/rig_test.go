package passive

import (
	"container/heap"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

const (
	down, up = subscriber.Down, subscriber.Up
	ms       = time.Millisecond
)

// rig is a router in virtual time, with a delay and a loss on each side and in its own queues.
type rig struct {
	memory   frame.Memory
	watchers [2]*Watcher
	now      time.Duration
	events   events
	random   *rand.Rand

	near, own, far             time.Duration // one way
	nearLoss, ownLoss, farLoss float64       // of data
}

type event struct {
	at    time.Duration
	order int
	do    func()
}

type events struct {
	all   []event
	added int
}

func (e *events) Len() int { return len(e.all) }
func (e *events) Less(i, j int) bool {
	return e.all[i].at < e.all[j].at || e.all[i].at == e.all[j].at && e.all[i].order < e.all[j].order
}
func (e *events) Swap(i, j int) { e.all[i], e.all[j] = e.all[j], e.all[i] }
func (e *events) Push(x any)    { e.all = append(e.all, x.(event)) }
func (e *events) Pop() (x any) {
	x, e.all = e.all[len(e.all)-1], e.all[:len(e.all)-1]
	return x
}

func newRig(t testing.TB) *rig {
	memory, err := frame.Map(256, 16384)
	if err != nil {
		t.Fatal(err)
	}
	r := &rig{memory: memory, now: time.Second, random: rand.New(rand.NewPCG(1, 2)), near: 4 * ms, own: 30 * ms, far: 20 * ms}
	t.Cleanup(func() { r.memory.Close() })
	probes := NewProbes()
	probes.seed = 1
	for d := range r.watchers {
		r.watchers[d] = NewWatcher(&r.memory, subscriber.Direction(d), probes, func(f frame.Frame) netip.Addr {
			a, _ := netip.AddrFromSlice(packet.FindIPInHead(&r.memory, f).Destination())
			return a
		})
		r.watchers[d].Grow(100_000)
	}
	return r
}

func (r *rig) after(d time.Duration, do func()) {
	r.events.added++
	heap.Push(&r.events, event{r.now + d, r.events.added, do})
}

func (r *rig) run(d time.Duration) {
	end := r.now + d
	for r.events.Len() > 0 && r.events.all[0].at <= end {
		e := heap.Pop(&r.events).(event)
		r.now = e.at
		e.do()
	}
	r.now = end
}

// frame puts a packet in a place of the pool.
func (r *rig) frame(place int, bytes []byte) []frame.Frame {
	f := frame.At(uint64(place*r.memory.SlotSize()), len(bytes))
	copy(r.memory.Bytes(f), bytes)
	return []frame.Frame{f}
}

// roundTrips returns a circuit's, on the subscriber's side and on the Internet's.
func (r *rig) roundTrips(slot uint32) (near, far time.Duration) {
	ofUp, ofDown := r.watchers[up].Read(r.now, slot), r.watchers[down].Read(r.now, slot)
	return ofUp.RoundTrip(), ofDown.RoundTrip()
}

// connection is a transfer with a fixed window. A lost segment is sent again after one round trip.
type connection struct {
	*rig
	slot            uint32
	direction       subscriber.Direction // of the data
	port            uint16
	size            int
	timestamps, nat bool
	ipv6            bool

	first, sent, acked, received uint32
	held                         map[uint32]bool
	echo                         [2]uint32 // by the direction in which it is sent
	retransmits                  uint64
}

func (c *connection) bytes(d subscriber.Direction, tcp layers.TCP, data int) []byte {
	ends := [2]netip.AddrPort{netip.MustParseAddrPort("198.18.0.1:443"), netip.AddrPortFrom(netip.MustParseAddr("198.19.0.2"), c.port)}
	if c.ipv6 {
		ends = [2]netip.AddrPort{netip.MustParseAddrPort("[2001:db8::1]:443"), netip.AddrPortFrom(netip.MustParseAddr("2001:db8:1::2"), c.port)}
	} else if c.nat && d == up {
		ends[1] = netip.AddrPortFrom(netip.MustParseAddr("198.18.0.254"), ^c.port)
	}
	from, to := ends[d], ends[1-d]
	ethernet := &layers.Ethernet{SrcMAC: make([]byte, 6), DstMAC: make([]byte, 6), EthernetType: layers.EthernetTypeIPv4}
	var ip gopacket.SerializableLayer = &layers.IPv4{Version: 4, Protocol: layers.IPProtocolTCP, SrcIP: from.Addr().AsSlice(), DstIP: to.Addr().AsSlice()}
	if c.ipv6 {
		ethernet.EthernetType, ip = layers.EthernetTypeIPv6, &layers.IPv6{Version: 6, NextHeader: layers.IPProtocolTCP, SrcIP: from.Addr().AsSlice(), DstIP: to.Addr().AsSlice()}
	}
	tcp.SrcPort, tcp.DstPort = layers.TCPPort(from.Port()), layers.TCPPort(to.Port())
	if c.timestamps {
		both := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(c.now/ms)), c.echo[d])
		tcp.Options = []layers.TCPOption{{OptionType: layers.TCPOptionKindNop}, {OptionType: layers.TCPOptionKindSACKPermitted}, {OptionType: layers.TCPOptionKindTimestamps, OptionData: both}}
	}
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true}, ethernet, ip, &tcp, gopacket.Payload(make([]byte, data))); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

// send carries a segment through the router, and reports whether it will arrive.
func (c *connection) send(d subscriber.Direction, tcp layers.TCP, data int, arrive func()) bool {
	bytes, stamp, slots := c.bytes(d, tcp, data), uint32(c.now/ms), []uint32{c.slot}
	delays, losses := [3]time.Duration{c.far, c.own, c.near}, [3]float64{c.farLoss, c.ownLoss, c.nearLoss}
	if d == up {
		delays[0], delays[2], losses[0], losses[2] = delays[2], delays[0], losses[2], losses[0]
	}
	stages := [3]func(){
		func() { c.watchers[d].Arrived(c.now, c.frame(0, bytes), slots) },
		func() { c.watchers[d].Left(c.now, c.frame(0, bytes), c.slot) },
		func() { c.echo[1-d] = stamp; arrive() },
	}
	var elapsed time.Duration
	for i, stage := range stages {
		if data > 0 && c.random.Float64() < losses[i] {
			return false
		}
		elapsed += delays[i]
		c.after(elapsed, stage)
	}
	return true
}

// open shakes hands, and then calls established when the sender of the data may begin.
func (c *connection) open(established func()) {
	c.first, c.held = -uint32(c.port)*100_003, map[uint32]bool{} // some wrap round
	c.sent, c.acked, c.received = c.first, c.first, c.first
	initial := [2]uint32{7, 7}
	initial[c.direction] = c.first - 1
	c.send(up, layers.TCP{SYN: true, Seq: initial[up]}, 0, func() {
		c.send(down, layers.TCP{SYN: true, ACK: true, Seq: initial[down], Ack: initial[up] + 1}, 0, func() {
			c.send(up, layers.TCP{ACK: true, Seq: initial[up] + 1, Ack: initial[down] + 1}, 0, established)
		})
	})
}

// transfer offers a segment every 2 ms.
func (c *connection) transfer() {
	if c.sent-c.acked < uint32(300*c.size) {
		c.segment(c.sent)
		c.sent += uint32(c.size)
	}
	c.after(2*ms, c.transfer)
}

func (c *connection) segment(sequence uint32) {
	arrives := c.send(c.direction, layers.TCP{ACK: true, Seq: sequence, Ack: 8}, c.size, func() {
		for c.held[sequence] = true; c.held[c.received]; c.received += uint32(c.size) {
			delete(c.held, c.received)
		}
		ack := c.received
		c.send(1-c.direction, layers.TCP{ACK: true, Seq: 8, Ack: ack}, 0, func() { c.acked = ack })
	})
	if !arrives {
		c.after(2*(c.near+c.own+c.far), func() { c.retransmits++; c.segment(sequence) })
	}
}

func (c connection) start(r *rig) *connection {
	c.rig = r
	c.open(c.transfer)
	return &c
}
