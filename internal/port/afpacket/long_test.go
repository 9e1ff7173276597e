package afpacket

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/bottleneck"
	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/internal/nettest/nstest"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/spec"
)

// The ports are in and out. Linux cuts up what leaves by out, as a NIC would, on its way to the wire.
const chain = `ip link add name sender up type veth peer name in
ip link add name out up type veth peer name nic
ip link add name cutter up type veth peer name wire
ip link set dev in up
ip link set dev nic up
ip link set dev wire up
ethtool -K cutter tx off
tc qdisc add dev nic ingress
tc filter add dev nic ingress u32 match u32 0 0 action mirred egress redirect dev cutter`

var anyLongPacket = port.LongPackets{TCP4: true, TCP6: true, UDP: true, Tagged: true, Bytes: 65535, Segments: 64, Burst: 1 << 20, MTU: 1500}

type rig struct {
	t       *testing.T
	pool    *frame.Pool
	cache   *frame.Cache
	sender  int
	in, out *Port
	wire    *Receiver
}

func newRig(t *testing.T) *rig {
	nstest.Enter(t, chain)
	var cpus unix.CPUSet // on one CPU, veths keep packets in order
	nstest.Must(t, unix.SchedGetaffinity(0, &cpus))
	for cpu := 0; cpus.Count() > 1; cpu++ {
		cpus.Clear(cpu)
	}
	pool, err := frame.NewPool(16384, 2048)
	nstest.Must(t, errors.Join(err, unix.SchedSetaffinity(0, &cpus)))
	r := &rig{t: t, pool: pool, cache: pool.NewCache()}
	var errs [4]error
	r.sender, errs[0] = Socket(r.link("sender").Index)
	r.in, errs[1] = Open(Options{Ifindex: r.link("in").Index, Steering: port.Bridged, Marker: [6]byte{2, 7}}, &pool.Memory, r.cache)
	r.out, errs[2] = Open(Options{Ifindex: r.link("out").Index}, &pool.Memory, r.cache)
	r.wire, errs[3] = OpenIncoming(r.link("wire").Index, &pool.Memory)
	nstest.Must(t, errors.Join(errs[:]...))
	nstest.Must(t, errors.Join(r.in.Divert(), unix.SetsockoptInt(r.sender, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)))
	r.out.SetLongPackets(anyLongPacket)
	t.Cleanup(func() {
		err := errors.Join(unix.Close(r.sender), r.in.Close(), r.out.Close(), r.wire.Close())
		if free, repeated := pool.Audit(); errors.Join(err, pool.Close()) != nil || free != pool.Slots() || repeated > 0 {
			t.Errorf("%d of %d frames are free, and %d twice; %v", free, pool.Slots(), repeated, err)
		}
	})
	return r
}

func (r *rig) link(name string) *netlink.LinkAttrs {
	link, err := netlink.LinkByName(name)
	nstest.Must(r.t, err)
	return link.Attrs()
}

// long is a long packet, and the segments that gopacket makes for it.
type long struct {
	message  []byte // with its offloads
	segments [][]byte
}

func newLong(p craft.Packet, size int) (l long) {
	whole := p.Bytes()
	ip := packet.FindIP(whole)
	o := offloads{flags: unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, segmentation: unix.VIRTIO_NET_HDR_GSO_UDP_L4, segmentSize: uint16(size), checksumAt: 6}
	protocol, l4Size := byte(packet.UDP), 8
	if p.TCP {
		protocol, l4Size, o.checksumAt, o.segmentation = packet.TCP, 20, 16, unix.VIRTIO_NET_HDR_GSO_TCPV4
		if p.From.Is6() {
			o.segmentation = unix.VIRTIO_NET_HDR_GSO_TCPV6
		}
	}
	o.headersLen = uint16(len(whole) - len(p.Payload))
	o.checksumStart = o.headersLen - uint16(l4Size)
	binary.BigEndian.PutUint16(whole[o.checksumStart+o.checksumAt:], ip.PseudoSum(protocol, l4Size+len(p.Payload)))
	l.message = slices.Concat(o.bytes(offloadsSize), whole)
	for p.Payload = range slices.Chunk(p.Payload, size) {
		l.segments = append(l.segments, p.Bytes())
		p.ID, p.Sequence = p.ID+1, p.Sequence+uint32(size)
	}
	return l
}

// randomLong returns a long packet of one of a few flows, which are of every kind.
func randomLong(random *rand.Rand) long {
	flow := random.IntN(12)
	p := craft.Packet{
		FromMAC: []byte{2, 1}, ToMAC: []byte{2, 2}, From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TTL: 9,
		TCP: flow%2 == 0, Tags: flow % 3, FromPort: uint16(1000 + flow), ToPort: 9, TOS: uint8(flow / 3 * 0x22), RecordRoute: flow == 6,
		ID: uint16(65500 + random.IntN(40)), Sequence: uint32(-random.IntN(60000)), // so that both wrap
	}
	if flow%4 >= 2 {
		p.From, p.To = netip.MustParseAddr("2001:db8:1::2"), netip.MustParseAddr("2001:db8:2::2")
	}
	size, segments := []int{1400, 1400, 537, 60}[random.IntN(4)], 1+random.IntN(44)
	if p.TCP && size == 60 {
		segments *= 8 // more than a batch
	}
	p.Payload = make([]byte, size*segments+20+random.IntN(size-19))
	_, _ = rand.NewChaCha8([32]byte{byte(random.Uint32())}).Read(p.Payload)
	return newLong(p, size)
}

// offer sends a long packet or else its segments, and returns the frames that the port receives.
func (r *rig) offer(l long, whole bool) []frame.Frame {
	if whole {
		_, err := unix.Write(r.sender, l.message)
		nstest.Must(r.t, err)
		return r.receive(r.in.receiver, len(l.segments))
	}
	var frames []frame.Frame
	for _, segment := range l.segments {
		_, err := unix.Write(r.sender, append(make([]byte, offloadsSize), segment...))
		nstest.Must(r.t, err)
		frames = append(frames, r.receive(r.in.receiver, 1)...)
	}
	return frames
}

func (r *rig) receive(from *Receiver, count int) (frames []frame.Frame) {
	var batch [256]frame.Frame
	for start := time.Now(); len(frames) < count; {
		if frames = append(frames, batch[:from.Receive(batch[:], r.cache)]...); time.Since(start) > 20*time.Second {
			r.t.Fatalf("%d of %d frames arrived, and %d were missed", len(frames), count, from.Missed())
		}
	}
	return frames
}

// transmit returns what some frames are on the wire.
func (r *rig) transmit(frames []frame.Frame) (wire [][]byte) {
	for batch := range slices.Chunk(frames, transmitBatch) {
		_, before := r.out.transmitter.Outcome()
		for r.out.transmitter.Transmit(batch, r.cache); r.out.transmitter.Pending(); {
			r.out.transmitter.Room(r.cache)
		}
		_, refused := r.out.transmitter.Outcome()
		for _, f := range r.receive(r.wire, len(batch)-int(refused-before)) {
			wire = append(wire, slices.Clone(r.pool.Bytes(f)))
			r.cache.FreeOne(f)
		}
	}
	return wire
}

// outcome is all that can be seen of a run.
type outcome struct {
	wire  [][]byte
	times []time.Duration // at which each of those left
	state bottleneck.State
}

// run offers a bottleneck more than its rate, in virtual time.
func (r *rig) run(s spec.Bottleneck, whole bool) (o outcome) {
	b, err := bottleneck.New(s, bottleneck.Subscribers{}, &r.pool.Memory, r.cache)
	nstest.Must(r.t, err)
	random, now := rand.New(rand.NewPCG(1, 2)), time.Duration(0)
	var batch [256]frame.Frame
	for i := 0; i < 150 || b.Waiting() > 0; i++ {
		if now += time.Duration(random.IntN(2000)) * time.Microsecond; i < 150 {
			b.Enqueue(now, r.offer(randomLong(random), whole))
		}
		for _, sent := range r.transmit(batch[:b.Dequeue(now, batch[:])]) {
			o.wire, o.times = append(o.wire, sent), append(o.times, now)
		}
	}
	b.State(now, &o.state)
	o.state.Busiest = bottleneck.State{}.Busiest // which names frames
	return o
}

// byFlow returns the frames on the wire, with the flows in one order among those that left together.
func byFlow(o outcome) [][]byte {
	flow := func(b []byte) uint32 { return packet.FindIP(b).FlowHash(0) }
	for start := 0; start < len(o.wire); {
		end, _ := slices.BinarySearch(o.times, o.times[start]+1)
		slices.SortStableFunc(o.wire[start:end], func(a, b []byte) int { return cmp.Compare(flow(a), flow(b)) })
		start = end
	}
	return o.wire
}

func TestLongPacketsFareAsTheirSegmentsWouldSingly(t *testing.T) {
	for name, s := range map[string]spec.Bottleneck{
		"default":    {},
		"drop-tail":  {Params: aqm.Params{Algorithm: aqm.DropTail, Limit: 100}, Wash: true},
		"RED marks":  {Params: aqm.Params{Algorithm: "red", ECN: true, MinTh: 20, MaxTh: 300, Weight: 0.02, Limit: 400}},
		"cake":       {Params: aqm.Params{Algorithm: "cake", ECN: true, Interval: 10 * time.Millisecond, Target: time.Millisecond}, Framing: "docsis"},
		"duplicates": {Params: aqm.Params{Algorithm: aqm.DropTail, Limit: 500}, Delay: time.Millisecond, Impairments: spec.Impairments{Loss: 0.02, Duplicate: 0.05, Reorder: 0.02}},
		"corruption": {Params: aqm.Params{Algorithm: aqm.DropTail, Limit: 500}, Impairments: spec.Impairments{Corrupt: 0.02}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.Rate, s.Seed = 100*aqm.Mbit, 7
			s, err := s.Resolve()
			nstest.Must(t, err)
			r := newRig(t)
			whole := r.run(s, true)
			packets := r.link("nic").Statistics.RxPackets
			singly := r.run(s, false)
			if !reflect.DeepEqual(whole.state, singly.state) || whole.state.Drops.Total()+whole.state.Marked == 0 {
				t.Errorf("with long packets the state is\n%+v, and with segments\n%+v", whole.state, singly.state)
			}
			if !slices.EqualFunc(byFlow(whole), byFlow(singly), bytes.Equal) || !slices.Equal(whole.times, singly.times) {
				t.Errorf("the %d frames on the wire, or their times, differ from the %d that single segments gave", len(whole.wire), len(singly.wire))
			}
			if int(packets) > len(whole.wire)/2 {
				t.Errorf("%d frames left in as many as %d packets", len(whole.wire), packets)
			}
		})
	}
}

func TestWhatCannotLeaveWholeIsCut(t *testing.T) {
	tcp := craft.Packet{ToMAC: []byte{2, 2}, From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TCP: true, Payload: make([]byte, 40_000)}
	for name, c := range map[string]struct {
		command string
		limit   func(*port.LongPackets)
		packets uint64
	}{
		"nothing in the way":    {"", func(*port.LongPackets) {}, 1},
		"no TSO":                {"", func(l *port.LongPackets) { l.TCP4 = false }, 40},
		"TSO turned off unseen": {"ethtool -K out tso off", func(*port.LongPackets) {}, 40},
		"a short burst":         {"", func(l *port.LongPackets) { l.Burst = 4*1054 - 1 }, 14},
		"a burst under a frame": {"", func(l *port.LongPackets) { l.Burst = 125 }, 40},
		"few bytes":             {"", func(l *port.LongPackets) { l.Bytes = 10_054 }, 4},
		"few segments":          {"", func(l *port.LongPackets) { l.Segments = 8 }, 5},
		"a lower MTU":           {"ip link set dev out mtu 1000", func(l *port.LongPackets) { l.MTU = 1000 }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, limits, l := newRig(t), anyLongPacket, newLong(tcp, 1000)
			nstest.Run(t, c.command)
			c.limit(&limits)
			r.out.SetLongPackets(limits)
			wire := r.transmit(r.offer(l, true))
			if c.packets == 0 {
				l.segments = nil
			}
			if packets := r.link("nic").Statistics.RxPackets; packets != c.packets || !slices.EqualFunc(wire, l.segments, bytes.Equal) {
				t.Errorf("%d frames left in %d packets, want the same %d in %d", len(wire), packets, len(l.segments), c.packets)
			}
		})
	}
}

func TestEachLostSegmentIsCounted(t *testing.T) {
	r := newRig(t)
	nstest.Must(t, unix.SetsockoptInt(r.in.receiver.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 100_000))
	l := newLong(craft.Packet{From: netip.MustParseAddr("198.18.1.2"), To: netip.MustParseAddr("198.18.2.2"), TCP: true, Payload: make([]byte, 40_000)}, 1000)
	for range 20 {
		_, err := unix.Write(r.sender, l.message)
		nstest.Must(t, err)
	}
	received := 0
	var batch [64]frame.Frame
	for start := time.Now(); received+int(r.in.Missed()) < 800 && time.Since(start) < 20*time.Second; {
		n := r.in.receiver.Receive(batch[:], r.cache)
		r.cache.Free(batch[:n])
		received += n
	}
	if missed := int(r.in.Missed()); received == 0 || missed == 0 || received+missed != 800 {
		t.Errorf("of 800 segments, %d were received and %d missed", received, missed)
	}
	if wire := r.transmit(r.offer(l, true)); !slices.EqualFunc(wire, l.segments, bytes.Equal) {
		t.Error("the next packet is wrong")
	}
}
