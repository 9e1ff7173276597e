// Package afpacket is ports on AF_PACKET sockets. Each packet is copied in and out, and
// the kernel also sees a copy of its own. Unlike AF_XDP they carry long packets, so the
// kernel pays once for up to 64 KB of TCP. They also work where XDP does not.
//
// A long packet crosses the router as its segments, which are frames like any others:
//
//	long packet ─▶ Receiver ─▶ segments ─▶ bottleneck ─▶ transmitter ─▶ long packets
package afpacket

import (
	"errors"
	"slices"

	"golang.org/x/net/bpf"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

const (
	// Frames is the most frames that a port holds at once.
	Frames = transmitBatch
	// Memory is the bytes that a port takes besides those.
	Memory = portRing * ringSlot

	portRing = 4096

	// maxMACs keeps the filter within the kernel's limit on its length.
	maxMACs = 256
)

// Options describes a port.
type Options struct {
	Ifindex  int
	Steering port.Steering
	// Speed bounds what waits in the driver. It is 0 for a device in which nothing waits.
	Speed aqm.Rate
	// Marker is the source MAC of the frames that the router itself injects.
	Marker [6]byte
	// Mark, unless it is 0, is the firewall mark of transmitted packets.
	Mark uint32
}

// Port is a pair of sockets on a device. It implements port.Sockets.
type Port struct {
	options     Options
	cache       *frame.Cache
	receiver    *Receiver
	transmitter *transmitter

	filter   []bpf.Instruction
	diverted bool
}

// Open opens a device. cache takes the frames that it holds at Close.
func Open(o Options, memory *frame.Memory, cache *frame.Cache) (_ *Port, err error) {
	p := &Port{options: o, cache: cache}
	if p.receiver, err = openReceiver(o.Ifindex, memory, portRing, incoming); err != nil {
		return nil, err
	}
	// Linux routes a frame with only a priority tag as if it had none.
	p.receiver.stripPriorityTags = o.Steering == port.Routed
	if p.transmitter, err = openTransmitter(o, memory); err != nil {
		return nil, errors.Join(err, p.receiver.Close())
	}
	return p, p.SetLocal(port.Local{})
}

// SetLocal implements port.Sockets. Linux has its own copy of everything, so what
// is left to it is only kept from the receiver. A router needs no such help.
func (p *Port) SetLocal(l port.Local) error {
	filter := rejectMAC(6, p.options.Marker[:])
	if p.options.Steering == port.BridgeMember {
		filter = append(filter, rejectMulticast...)
	}
	for _, mac := range l.MACs[:min(len(l.MACs), maxMACs)] {
		filter = append(filter, rejectMAC(0, mac)...)
	}
	filter = append(filter, accept)
	same := slices.Equal(filter, p.filter)
	p.filter = filter
	if same || !p.diverted {
		return nil
	}
	return p.Divert()
}

// Divert implements port.Sockets.
func (p *Port) Divert() error {
	p.diverted = true
	return setFilter(p.receiver.fd, p.filter)
}

// Release implements port.Sockets.
func (p *Port) Release() error {
	p.diverted = false
	return setFilter(p.receiver.fd, []bpf.Instruction{reject})
}

// SetLongPackets says which long packets may be transmitted. Until it is called, none are.
// Any goroutine may call it.
func (p *Port) SetLongPackets(l port.LongPackets) { p.transmitter.limits.Store(&l) }

// Device implements port.Sockets.
func (p *Port) Device() port.Device {
	return port.Device{Receivers: []port.Receiver{p.receiver}, Transmitters: []port.Transmitter{p.transmitter}, Shadowed: true}
}

// Missed implements port.Sockets.
func (p *Port) Missed() uint64 { return p.receiver.Missed() }

// Close implements port.Sockets.
func (p *Port) Close() error { return errors.Join(p.transmitter.close(p.cache), p.receiver.Close()) }
