package afxdp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

// Options describes a port.
type Options struct {
	Ifindex int
	// Driver names the device's driver. Devices of one driver share a UMEM.
	Driver       string
	Queues       int
	HardwareRing int // descriptors in each of the device's own receive rings
	Ring         int // descriptors in each of ours, a power of two; 0 for the default
	Steering     Steering
	// Generic attaches the program in the kernel's stack, not in the driver.
	Generic bool
	// Virtual says that senders may leave checksums unfinished.
	Virtual bool
}

// rxRing is the size asked for or, by default, smaller as the queues get more.
// A deep ring rides out a longer stall, and a shallow one stays in the cache.
func (o Options) rxRing() int {
	switch {
	case o.Ring > 0:
		return o.Ring
	case o.Queues <= 8:
		return 2048
	}
	return 1024
}

// stock is enough to fill both the RX ring and the device's own.
func (o Options) stock() int { return o.rxRing() + o.HardwareRing }

// Frames returns the most frames that the port holds at once.
func (o Options) Frames() int { return o.Queues*(o.stock()+1) + txRing }

// AttachError is the kernel's refusal of the XDP program on a device.
type AttachError struct{ Err error }

func (e *AttachError) Error() string { return "attaching the XDP program: " + e.Err.Error() }
func (e *AttachError) Unwrap() error { return e.Err }

// UMEM is a frame pool as the kernel knows it. A socket that shares a
// registration must take its mode too, so the same memory is registered once
// for each kind of device. Its methods, and Port.Close, must not overlap.
type UMEM struct {
	pool  *frame.Pool
	cache *frame.Cache
	ports []*Port
}

// NewUMEM returns a UMEM with no ports. They take their first frames from
// cache, and give it their last.
func NewUMEM(pool *frame.Pool, cache *frame.Cache) *UMEM { return &UMEM{pool: pool, cache: cache} }

// Port is a device with our program attached and a socket on each receive
// queue. The first socket also transmits.
type Port struct {
	umem    *UMEM
	options Options
	program *program
	link    link.Link
	sockets []*socket
}

// Open attaches to a device. Packets still go to the kernel until Divert.
func (u *UMEM) Open(o Options) (_ *Port, err error) {
	p := &Port{umem: u, options: o}
	pieces := u.pool.SlotSize() > maxChunk
	if p.program, err = loadProgram(o.Steering, o.Queues, u.pool.SlotSize()); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, p.Close())
		}
	}()
	b := binding{ifindex: o.Ifindex, rxRing: o.rxRing(), stock: o.stock()}
	attach := link.XDPOptions{Program: p.program.Program, Interface: o.Ifindex, Flags: link.XDPDriverMode}
	if o.Generic {
		attach.Flags, b.flags = link.XDPGenericMode, unix.XDP_COPY
	}
	if pieces {
		b.flags |= unix.XDP_USE_SG
	}
	// A link dies with its descriptor, so even kill -9 leaves nothing attached.
	if p.link, err = link.AttachXDP(attach); err != nil {
		return nil, &AttachError{err}
	}
	for _, other := range u.ports {
		if other.options.Driver == o.Driver && other.options.Generic == o.Generic {
			b.share = other.sockets[0]
		}
	}
	for ; b.queue < o.Queues; b.queue++ {
		s, err := openSocket(&u.pool.Memory, u.cache, b)
		if err != nil && b.queue == 0 && b.share != nil { // this device cannot take the other's mode
			b.share = nil
			s, err = openSocket(&u.pool.Memory, u.cache, b)
		}
		if err != nil {
			return nil, err
		}
		s.finish, s.copying = o.Virtual, !s.zeroCopy()
		p.sockets = append(p.sockets, s)
		b.share = p.sockets[0]
	}
	u.ports = append(u.ports, p)
	return p, nil
}

// Divert starts the flow of packets to the sockets.
func (p *Port) Divert() error {
	for queue, s := range p.sockets {
		if err := p.program.sockets.Put(uint32(queue), uint32(s.fd)); err != nil {
			return fmt.Errorf("steering queue %d to its socket: %w", queue, err)
		}
	}
	return nil
}

// Release gives arriving packets back to the kernel. The port can still transmit.
func (p *Port) Release() (err error) {
	for queue := range p.sockets {
		if failed := p.program.sockets.Delete(uint32(queue)); !errors.Is(failed, unix.ENOENT) {
			err = errors.Join(err, failed)
		}
	}
	return err
}

// SetOwn tells the program the machine's addresses.
func (p *Port) SetOwn(mac net.HardwareAddr, addresses []netip.Addr) error {
	return p.program.setOwn(mac, addresses)
}

// Device returns the port as the engine uses it.
func (p *Port) Device() port.Device {
	d := port.Device{Transmitter: &p.sockets[0].transmitter}
	for _, s := range p.sockets {
		d.Receivers = append(d.Receivers, &s.receiver)
	}
	return d
}

// Mode returns "xdp-zerocopy", "xdp-copy" or "xdp-generic".
func (p *Port) Mode() string {
	switch {
	case p.options.Generic:
		return "xdp-generic"
	case p.sockets[0].copying:
		return "xdp-copy"
	}
	return "xdp-zerocopy"
}

// Missed returns how many packets the kernel dropped before we received them.
func (p *Port) Missed() (packets uint64) {
	for _, s := range p.sockets {
		packets += s.missed()
	}
	return packets
}

// Close detaches from the device. No worker may be using the port.
func (p *Port) Close() (err error) {
	p.umem.ports = slices.DeleteFunc(p.umem.ports, func(other *Port) bool { return other == p })
	if p.link != nil {
		err = p.link.Close()
	}
	for _, s := range p.sockets {
		err = errors.Join(err, s.close(p.umem.cache))
	}
	return errors.Join(err, p.program.close())
}
