// Package wire loads a forwarder from one interface and counts what reaches another.
package wire

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"net"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afxdp"
)

const (
	// Test packets are UDP to the discard port. The payload starts with the time
	// of sending, or 0.
	testPort = 9
	stampAt  = 42
	headSize = stampAt + 8

	burst = 256
	// usualFlows is how many addresses a generator sends to, unless a rig has circuits.
	usualFlows = 256
)

func destination(flow int) net.IP { return net.IP{198, 19, byte(flow), 1 + byte(flow>>8)} }

// Mix is a cycle of frame lengths, without FCS.
type Mix struct {
	Name    string
	Lengths []int
}

// The usual mixes. IMIX is 7:4:1.
var (
	Small = Mix{"60", []int{60}}
	IMIX  = Mix{"imix", []int{60, 590, 60, 60, 590, 60, 1514, 60, 590, 60, 60, 590}}
	Large = Mix{"1514", []int{1514}}
)

// Packet returns a test frame from 198.18.1.2 to an address.
func Packet(from, to net.HardwareAddr, destination net.IP, flow, length int) ([]byte, error) {
	buffer := gopacket.NewSerializeBuffer()
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{198, 18, 1, 2}, DstIP: destination}
	udp := binary.BigEndian.AppendUint64(nil, uint64(1024+flow)<<48|testPort<<32|uint64(length-34)<<16) // with no checksum
	err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true},
		&layers.Ethernet{SrcMAC: from, DstMAC: to, EthernetType: layers.EthernetTypeIPv4}, ip,
		gopacket.Payload(append(udp, make([]byte, length-stampAt)...)))
	return buffer.Bytes(), err
}

// Generator sends test packets through an AF_XDP socket.
type Generator struct {
	pool     *frame.Pool
	cache    *frame.Cache
	port     *afxdp.Port
	from, to net.HardwareAddr
	flows    int
}

// openPort attaches natively if it can. Until Divert, the port takes nothing from the kernel.
func openPort(umem *afxdp.UMEM, d netdev.Device) (*afxdp.Port, error) {
	options := portOptions(d)
	p, err := umem.Open(options)
	if errors.As(err, new(*afxdp.AttachError)) {
		options.Mode = afxdp.Generic
		return umem.Open(options)
	}
	return p, err
}

func portOptions(d netdev.Device) afxdp.Options {
	o := afxdp.Options{Ifindex: d.Index, Driver: d.Driver, MTU: d.MTU, Queues: d.Queues, RxDescriptors: d.RxDescriptors, TxDescriptors: d.TxDescriptors, Steering: port.Everything}
	if !d.Hardware() {
		o.Mode = afxdp.Copy
	}
	return o
}

// NewGenerator opens an interface of the calling thread's namespace. Its
// packets go to the MAC to, and to 256 addresses in 198.19.0.0/16.
func NewGenerator(name string, to net.HardwareAddr) (*Generator, error) {
	d, err := netdev.Probe(name)
	if err != nil {
		return nil, err
	}
	g := &Generator{from: d.MAC, to: to, flows: usualFlows}
	if g.pool, err = frame.NewPool(portOptions(d).Frames()+2*frame.CacheSize, portOptions(d).SlotSize()); err != nil {
		return nil, err
	}
	g.cache = g.pool.NewCache()
	if g.port, err = openPort(afxdp.NewUMEM(g.pool, g.cache), d); err != nil {
		return nil, errors.Join(err, g.pool.Close())
	}
	return g, nil
}

// Close detaches from the interface.
func (g *Generator) Close() error { return errors.Join(g.port.Close(), g.pool.Close()) }

// Offer is a load.
type Offer struct {
	Mix     Mix
	PPS     float64 // 0 for all that the generator can send
	For     time.Duration
	Stamped bool
}

type template struct {
	head   [headSize]byte
	length int
}

// Send makes an offer from a thread on cpu, and returns how many packets it sent.
func (g *Generator) Send(ctx context.Context, cpu int, o Offer) (sent uint64, err error) {
	templates := make([]template, g.flows*len(o.Mix.Lengths))
	for i := range templates {
		flow := i / len(o.Mix.Lengths)
		templates[i].length = o.Mix.Lengths[i%len(o.Mix.Lengths)]
		packet, err := Packet(g.from, g.to, destination(flow), flow, templates[i].length)
		if err != nil {
			return 0, err
		}
		copy(templates[i].head[:], packet)
	}
	err = OnCPU(cpu, func() { sent = g.send(ctx, templates, o) })
	return sent, cmp.Or(err, ctx.Err())
}

func (g *Generator) send(ctx context.Context, templates []template, o Offer) (sent uint64) {
	out := g.port.Device().Transmitters[0]
	var batch [burst]frame.Frame
	next := 0
	_, refusedBefore := out.Outcome()
	for start := time.Now(); time.Since(start) < o.For && ctx.Err() == nil; {
		room, _ := out.Room(g.cache)
		n := min(room, burst)
		if o.PPS > 0 {
			n = min(n, int(time.Since(start).Seconds()*o.PPS)+1-int(sent))
		}
		frames := batch[:g.cache.Take(batch[:max(n, 0)])]
		if len(frames) == 0 {
			continue
		}
		var now unix.Timespec
		if o.Stamped {
			_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // cannot fail
		}
		for i, f := range frames {
			t := &templates[next]
			if next++; next == len(templates) {
				next = 0
			}
			frames[i] = g.pool.Start(f).WithLen(t.length)
			head := g.pool.Head(frames[i])
			*(*[headSize]byte)(head[:]) = t.head
			binary.NativeEndian.PutUint64(head[stampAt:], uint64(now.Nano()))
		}
		sent += uint64(len(frames))
		out.Transmit(frames, g.cache)
	}
	for deadline := time.Now().Add(100 * time.Millisecond); out.Pending() && time.Now().Before(deadline); {
		out.Room(g.cache)
	}
	if o.PPS == 0 { // flat out, what the device would not take was never offered
		_, refused := out.Outcome()
		sent -= refused - refusedBefore
	}
	return sent
}

// OnCPU runs f on a thread of its own on cpu.
func OnCPU(cpu int, f func()) error {
	done := make(chan error)
	go func() {
		err := host.Pin(cpu)
		if err == nil {
			f()
		}
		done <- err
	}()
	return <-done
}
