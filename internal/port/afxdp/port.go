// Package afxdp is AF_XDP ports: sockets on one UMEM, and the XDP program that
// steers packets to them. The kernel's side is described in
// Documentation/networking/af_xdp.rst.
package afxdp

import (
	"errors"
	"os"
	"slices"
	"sync"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port"
)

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

// Port is a device with our program attached, a socket on each receive queue,
// and more that transmit. It implements port.Sockets.
type Port struct {
	umem     *UMEM
	options  Options
	mode     Mode // what the kernel granted
	program  *program
	link     link.Link
	linkCopy *os.File // or nil

	receivers    []*receiver
	copying      []*copyingReceiver
	transmitters []*transmitter
}

// Open attaches to a device. Packets still go to the kernel until Divert.
func (u *UMEM) Open(o Options) (_ *Port, err error) {
	p := &Port{umem: u, options: o, mode: max(o.Mode, Copy)}
	if p.program, err = loadProgram(o.Steering, o.MultiBuffer()); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, p.Close())
		}
	}()
	attach := link.XDPOptions{Program: p.program.Program, Interface: o.Ifindex, Flags: link.XDPDriverMode}
	if o.Mode == Generic {
		attach.Flags = link.XDPGenericMode
	}
	// A link dies with its descriptor, so even kill -9 leaves nothing attached.
	if p.link, err = link.AttachXDP(attach); err != nil {
		return nil, &AttachError{err}
	}
	p.linkCopy = closedFirst(p.link)
	if err := p.openReceivers(); err != nil {
		return nil, err
	}
	for queue, r := range p.receivers[:o.transmitters()] {
		t, err := openTransmitter(r, queue, o, p.mode == ZeroCopy)
		if err != nil {
			return nil, err
		}
		p.transmitters = append(p.transmitters, t)
	}
	if err := p.CoverQueues(o.Queues + o.CopyingQueues); err != nil {
		return nil, err
	}
	u.ports = append(u.ports, p)
	return p, nil
}

// closedFirst gives a link a second descriptor, above those of the sockets. When a
// process is killed, Linux releases its highest descriptors first, and each socket
// takes an RCU grace period. Until the link has gone, packets are sent to sockets
// that nobody reads. It returns nil if the limit on open files is too low.
func closedFirst(l link.Link) *os.File {
	const above = 1000
	if raw, ok := l.(interface{ FD() int }); ok {
		if fd, err := unix.FcntlInt(uintptr(raw.FD()), unix.F_DUPFD_CLOEXEC, above); err == nil {
			return os.NewFile(uintptr(fd), "XDP link")
		}
	}
	return nil
}

// bindFlags are those of a socket that registers memory.
func (o Options) bindFlags() (flags uint16) {
	if o.Mode != ZeroCopy {
		flags |= unix.XDP_COPY
	}
	if o.MultiBuffer() {
		flags |= unix.XDP_USE_SG
	}
	return flags
}

func (p *Port) openReceivers() error {
	o, u := p.options, p.umem
	b := binding{ifindex: o.Ifindex, flags: o.bindFlags()}
	for _, other := range u.ports {
		if other.options.Driver == o.Driver && other.options.bindFlags() == b.flags && (other.mode == ZeroCopy) == (o.Mode == ZeroCopy) {
			b.share = other.receivers[0].socket
		}
	}
	for ; b.queue < o.Queues; b.queue++ {
		r, err := openReceiver(&u.pool.Memory, u.cache, o, b)
		if err != nil && b.queue == 0 && b.share != nil { // this device cannot take the other's mode
			b.share = nil
			r, err = openReceiver(&u.pool.Memory, u.cache, o, b)
		}
		if err != nil {
			return err
		}
		p.receivers = append(p.receivers, r)
		b.share = p.receivers[0].socket
		if r.zeroCopy() {
			p.mode = ZeroCopy
		}
	}
	return nil
}

// Queues returns how many receive queues have a socket.
func (p *Port) Queues() int { return len(p.receivers) + len(p.copying) }

// CoverQueues adds copying queues until so many have a socket. Their packets flow
// once the caller has connected the new Device and called Divert again.
func (p *Port) CoverQueues(queues int) error {
	o := p.options
	o.Mode, o.CopyingQueues = Copy, queues-o.Queues
	for p.Queues() < queues {
		r, err := openCopyingReceiver(&p.umem.pool.Memory, o, binding{ifindex: o.Ifindex, queue: p.Queues(), flags: o.bindFlags()})
		if err != nil {
			return err
		}
		p.copying = append(p.copying, r)
	}
	return nil
}

// receiving lists the sockets by queue.
func (p *Port) receiving() (sockets []*socket) {
	for _, r := range p.receivers {
		sockets = append(sockets, r.socket)
	}
	for _, r := range p.copying {
		sockets = append(sockets, r.socket)
	}
	return sockets
}

func (p *Port) sockets() []*socket {
	sockets := p.receiving()
	for _, t := range p.transmitters {
		sockets = append(sockets, t.socket)
	}
	return sockets
}

// Divert implements port.Sockets.
func (p *Port) Divert() error { return p.program.divert(p.receiving()) }

// Release implements port.Sockets.
func (p *Port) Release() error { return p.program.release(p.Queues()) }

// SetLocal implements port.Sockets.
func (p *Port) SetLocal(l port.Local) error {
	longest := min(p.umem.pool.SlotSize(), maxChunk) - headroom
	if p.options.MultiBuffer() {
		longest = p.umem.pool.SlotSize() - headroom
	}
	return p.program.setLocal(l, min(longest, l.MTU+port.FrameOverhead))
}

// Device implements port.Sockets.
func (p *Port) Device() port.Device {
	var d port.Device
	for _, t := range p.transmitters {
		d.Transmitters = append(d.Transmitters, t)
	}
	busyPolled := p.BusyPolled()
	for _, r := range p.receivers {
		d.Receivers = append(d.Receivers, r)
		if busyPolled {
			d.BusyPollers = append(d.BusyPollers, r)
		}
	}
	for _, r := range p.copying {
		d.Receivers = append(d.Receivers, r)
	}
	return d
}

// BusyPolled reports whether workers can run the driver's receive path. That may
// become so only when a packet has arrived, and the Device then has BusyPollers.
func (p *Port) BusyPolled() bool {
	return slices.ContainsFunc(p.receivers, func(r *receiver) bool { return r.prefersBusyPoll && r.hasNAPI() })
}

// Options returns what the port was opened with.
func (p *Port) Options() Options { return p.options }

// Mode returns the mode that the kernel granted.
func (p *Port) Mode() Mode { return p.mode }

// Missed implements port.Sockets. In zero-copy, what finds no frame is lost in
// the NIC, and only the device's own counters have it.
func (p *Port) Missed() uint64 {
	packets := p.program.stranded()
	for _, s := range p.receiving() {
		packets += s.missed() + s.unlent.Load()
	}
	return packets
}

// Unlent counts the frames that the driver gave back without having been lent them.
// They were ignored, and those that came as packets are among the Missed.
func (p *Port) Unlent() (frames uint64) {
	for _, s := range p.sockets() {
		frames += s.unlent.Load()
	}
	return frames
}

// Close implements port.Sockets. Its frames go back to the pool.
func (p *Port) Close() (err error) {
	p.umem.ports = slices.DeleteFunc(p.umem.ports, func(other *Port) bool { return other == p })
	if p.linkCopy != nil {
		err = p.linkCopy.Close()
	}
	if p.link != nil {
		err = errors.Join(err, p.link.Close())
	}
	err = errors.Join(err, closeAll(p.sockets()), p.program.close())
	for queue, r := range p.receivers {
		if p.mode == ZeroCopy {
			err = errors.Join(err, awaitRelease(p.options.Ifindex, queue))
		}
		r.reclaim(p.umem.cache)
	}
	for _, r := range p.copying {
		err = errors.Join(err, r.reclaim(p.umem.cache))
	}
	for _, t := range p.transmitters {
		t.inKernel.reclaim(&p.umem.pool.Memory, p.umem.cache)
	}
	return err
}

// closeAll closes sockets side by side, since each waits out an RCU grace period.
func closeAll(sockets []*socket) error {
	var closing sync.WaitGroup
	failures := make([]error, len(sockets))
	for i, s := range sockets {
		closing.Go(func() { failures[i] = s.close() })
	}
	closing.Wait()
	return errors.Join(failures...)
}
