package dataplane

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/egress"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/internal/port/plan"
	"github.com/weir-router/weir/spec"
)

// openSockets takes the fastest I/O that works, and says why it is no faster.
func (r *Router) openSockets(p *attachment) (why string, err error) {
	why = p.plan.Why
	if p.device.HasXDP && r.spec.IO != spec.Packet {
		return "", fmt.Errorf("another XDP program is attached, and would see packets first; remove it with: ip link set dev %s xdp off", p.name)
	}
	if p.plan.XDP {
		if p.xdp, why, err = r.openXDP(p); err == nil {
			p.sockets, p.io = p.xdp, p.xdp.Mode().String()
			return why, nil
		}
		if r.spec.IO != spec.AutoIO {
			return "", fmt.Errorf(`%w, or set io = "packet"`, err)
		}
		why = err.Error()
	}
	o := afpacket.Options{Ifindex: p.device.Index, Steering: p.plan.Options.Steering, Speed: p.plan.Speed, Marker: r.marker}
	if p.device.Driver == "veth" { // what its peer has yet to take in has already crossed the link
		o.Speed = 0
	}
	if !host.MayLoadXDP() {
		o.Mark = egress.Mark
	}
	sockets, err := afpacket.Open(o, &r.pool.Memory, r.cache)
	if err == nil {
		p.sockets, p.packet, p.io = sockets, sockets, "packet"
	}
	return why, err
}

func (r *Router) openXDP(p *attachment) (_ *afxdp.Port, why string, err error) {
	if err := plan.Barred(); err != nil {
		return nil, "", err
	}
	options, why := p.plan.Options, p.plan.Why
	xdp, err := r.umem.Open(options)
	if refusal := (*afxdp.AttachError)(nil); errors.As(err, &refusal) && options.Mode != afxdp.Generic {
		why = nativeRefusal(p.device, refusal.Err)
		// A veth's peer stops sending 64 KB packets only for native XDP. Generic
		// XDP cannot take those, and AF_PACKET cuts them up.
		if p.device.Driver == "veth" && r.spec.IO == spec.AutoIO {
			return nil, "", errors.New(why)
		}
		options.Mode, options.BusyPoll = afxdp.Generic, false
		xdp, err = r.umem.Open(options)
	}
	switch {
	case errors.Is(err, afxdp.ErrLockedMemory):
		size := len(r.pool.All())
		return nil, "", fmt.Errorf("too little locked memory: the frames take %d MB and the limit is %d MB; raise it with `ulimit -l unlimited` or grant CAP_IPC_LOCK",
			size>>20, host.LockableMemory()>>20)
	case errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES):
		return nil, "", fmt.Errorf("too little privilege (%w); run with sudo or grant it with `%s`", err, host.GrantCommand())
	case err != nil && options.MultiBuffer():
		return nil, "", fmt.Errorf("%w; over XDP an MTU above 3818 needs Linux 6.6 and a multi-buffer driver, so lower the MTU", err)
	case err != nil:
		return nil, "", fmt.Errorf("%w; see `router doctor %s`", err, p.name)
	case xdp.Mode() == afxdp.ZeroCopy:
		why = "the driver has it"
	}
	// virtio_net turns on more queues when a program is attached.
	if now, err := netdev.Probe(p.name); err == nil {
		if err := xdp.CoverQueues(now.Queues); err != nil {
			return nil, "", errors.Join(err, xdp.Close())
		}
	}
	return xdp, cmp.Or(why, plan.NoZeroCopy(p.device)), nil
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
