package dataplane

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/internal/port/tap"
	"github.com/weir-router/weir/spec"
)

// sockets is an open AF_XDP or AF_PACKET port.
type sockets interface {
	Device() port.Device
	Divert() error
	Release() error
	Missed() uint64
	Close() error
}

// attachment is what the router has arranged with one interface.
type attachment struct {
	index  int
	name   string
	wire   *Wire
	device netdev.Device

	// While the port is attached:
	sockets  sockets
	xdp      *afxdp.Port // the same, if they are AF_XDP's
	tap      *tap.Tap
	fence    *firewall.Fence
	holds    []io.Closer
	offloads []string // those that we turned off
	io       string

	reserved int    // frames set aside for its AF_XDP rings
	missed   uint64 // by earlier sockets
	trouble  string // the last failure to attach again, so that it is logged once
}

func (p *attachment) up() bool {
	return p.wire != nil || p.sockets != nil && p.device.Up && p.device.Carrier
}

func (r *Router) attachPorts() error {
	host.RaiseMemoryLock()
	// Claims come first, so that a second router is refused before it touches anything.
	for _, step := range []func(*attachment) error{r.claim, r.attach} {
		for _, p := range r.ports {
			if p.wire != nil {
				p.io = "memory"
			} else if err := step(p); err != nil {
				return fmt.Errorf("%s: %w", p.name, err)
			}
		}
	}
	return nil
}

func (p *attachment) hold(h netdev.Hold, err error) error {
	if err == nil {
		p.holds = append(p.holds, h)
	}
	return err
}

func (r *Router) claim(p *attachment) error { return p.hold(netdev.Claim(p.device)) }

// attach opens a port. Its packets still go to the kernel until engage.
func (r *Router) attach(p *attachment) (err error) {
	bridge := r.spec.Mode == spec.Bridge
	if bridge {
		if err := p.hold(netdev.Promiscuous(p.device)); err != nil {
			return err
		}
	}
	if p.offloads, err = p.device.HarmfulOffloads(bridge); err != nil {
		return err
	}
	if err := netdev.SetOffloads(p.device.Index, p.offloads, false); err != nil {
		return err
	}
	why, err := r.openSockets(p)
	if err != nil {
		return err
	}
	if !bridge {
		marker := &r.marker
		if p.xdp != nil {
			marker = nil
		}
		if p.tap, err = tap.Open(p.device, marker); err != nil {
			return err
		}
	}
	event := r.log.Info()
	if p.io == "xdp-generic" || p.xdp == nil && r.spec.IO == spec.AutoIO {
		event = r.log.Warn()
	}
	if len(p.offloads) > 0 {
		event = event.Strs("offloads_off", p.offloads)
	}
	event.Str("port", p.name).Str("io", p.io).Int("queues", len(p.sockets.Device().Receivers)).Str("why", why).Msg("port attached")
	return nil
}

func (r *Router) xdpOptions(d netdev.Device) afxdp.Options {
	o := afxdp.Options{Ifindex: d.Index, Driver: d.Driver, Queues: d.Queues, HardwareRing: d.HardwareRing, Ring: r.spec.RxRing, Virtual: d.Virtual()}
	if r.spec.Mode == spec.Bridge {
		o.Steering = afxdp.Bridged
	}
	return o
}

// openSockets takes the fastest way that works, and says why it is no faster.
func (r *Router) openSockets(p *attachment) (why string, err error) {
	why = `io is set to "packet"`
	if r.spec.IO != spec.Packet {
		if p.device.HasXDP {
			return "", fmt.Errorf("another XDP program is attached, and would see packets first; remove it with: ip link set dev %s xdp off", p.name)
		}
		if p.xdp, why, err = r.openXDP(p); err == nil {
			p.sockets, p.io = p.xdp, p.xdp.Mode()
			return why, nil
		}
		if r.spec.IO == spec.XDP {
			return "", fmt.Errorf(`%w, or set io = "packet"`, err)
		}
		why = err.Error()
	}
	plain, err := afpacket.Open(p.device.Index, &r.pool.Memory, r.cache, r.marker)
	if err == nil {
		p.sockets, p.io = plain, "packet"
	}
	return why, err
}

func (r *Router) openXDP(p *attachment) (_ *afxdp.Port, why string, err error) {
	if host.InUserNamespace() {
		return nil, "", errors.New("XDP is not allowed in a user namespace; run with sudo")
	}
	if !host.MayLoadXDP() {
		return nil, "", errors.New("too little privilege: XDP needs CAP_BPF; run with sudo or grant it with `" + host.GrantCommand() + "`")
	}
	options := r.xdpOptions(p.device)
	xdp, err := r.umem.Open(options)
	why = "the " + p.device.Driver + " driver has no zero-copy mode here"
	if refusal := (*afxdp.AttachError)(nil); errors.As(err, &refusal) {
		why = nativeRefusal(p.device, refusal.Err)
		// A veth's peer stops sending 64 KB packets only for native XDP. Generic
		// XDP would lose those, and AF_PACKET cuts them up.
		if p.device.Driver == "veth" && r.spec.IO == spec.AutoIO {
			return nil, "", errors.New(why)
		}
		options.Generic = true
		xdp, err = r.umem.Open(options)
	}
	switch {
	case errors.Is(err, afxdp.ErrLockedMemory):
		size := len(r.pool.All())
		return nil, "", fmt.Errorf("too little locked memory: the frames take %d MB and the limit is %d MB; raise it with `ulimit -l %d` or grant CAP_IPC_LOCK",
			size>>20, host.LockableMemory()>>20, size>>10*len(r.ports))
	case errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES):
		return nil, "", fmt.Errorf("too little privilege (%w); run with sudo or grant it with `%s`", err, host.GrantCommand())
	case err != nil && r.pool.SlotSize() > 4096:
		return nil, "", fmt.Errorf("%w; over XDP an MTU above 3818 needs Linux 6.6 and a driver that takes packets in pieces, so lower the MTU", err)
	case err != nil:
		return nil, "", fmt.Errorf("%w; see `router doctor %s`", err, p.name)
	case xdp.Mode() == "xdp-zerocopy":
		why = "the driver has it"
	}
	return xdp, why, nil
}

// nativeRefusal explains why a driver would not take the program.
func nativeRefusal(d netdev.Device, err error) string {
	switch {
	case errors.Is(err, unix.EOPNOTSUPP):
		return "the " + d.Driver + " driver has no native XDP with these settings"
	case errors.Is(err, unix.ENOSPC) && d.Driver == "veth":
		return "native XDP needs as many receive queues as the peer has transmit queues; match them with `ethtool -L`"
	case errors.Is(err, unix.ERANGE):
		return "the MTU, or on a veth the peer's, is above the driver's XDP limit; lower it"
	}
	return fmt.Sprintf("the %s driver refused native XDP (%v); it may need spare channels or a lower MTU", d.Driver, err)
}

// engage takes a port's packets from the kernel.
func (r *Router) engage(p *attachment) (err error) {
	r.connect(p)
	if p.wire != nil {
		return nil
	}
	if err := r.tellOwnAddresses(p); err != nil {
		return err
	}
	if p.xdp == nil && p.tap != nil {
		if p.fence, err = firewall.RaiseFence(p.device, r.marker); err != nil {
			return err
		}
	}
	if !p.up() {
		r.log.Warn().Str("port", p.name).Msg("the link is down; forwarding starts when it comes up")
	}
	return p.sockets.Divert()
}

// connect tells the engine what the port can do now.
func (r *Router) connect(p *attachment) {
	var d port.Device
	if p.wire != nil {
		d = p.wire.ends.Device(&r.pool.Memory)
	} else if p.sockets != nil {
		d = p.sockets.Device()
	}
	if p.tap != nil {
		d.ToKernel = p.tap
	}
	d.Down = !p.up()
	r.fail(r.engine.Connect(p.index, d))
}

// tellOwnAddresses says what the XDP program is to leave to the kernel: in a
// router every address of the machine, and in a bridge those of the port.
func (r *Router) tellOwnAddresses(p *attachment) error {
	if p.xdp == nil {
		return nil
	}
	index := 0
	if r.spec.Mode == spec.Bridge {
		index = p.device.Index
	}
	addresses, err := netdev.Addresses(index)
	if err != nil {
		return err
	}
	return p.xdp.SetOwn(p.device.MAC, addresses)
}

// release gives a port's packets back to the kernel. It can still transmit.
func (r *Router) release(p *attachment) (err error) {
	if p.sockets != nil {
		err = p.sockets.Release()
	}
	if p.fence != nil { // second, or a packet that both of us forwarded would arrive twice
		err = errors.Join(err, p.fence.Close())
		p.fence = nil
	}
	return err
}

// detach undoes as much of claim and attach as was done. The engine must have
// let go of the port.
func (r *Router) detach(p *attachment) (err error) {
	if p.sockets != nil {
		p.missed += p.sockets.Missed()
		err = errors.Join(r.release(p), p.sockets.Close())
	}
	if p.tap != nil {
		err = errors.Join(err, p.tap.Close())
	}
	err = errors.Join(err, netdev.SetOffloads(p.device.Index, p.offloads, true))
	for _, h := range slices.Backward(p.holds) {
		err = errors.Join(err, h.Close())
	}
	p.sockets, p.xdp, p.tap, p.holds, p.offloads = nil, nil, nil, nil, nil
	if err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}
