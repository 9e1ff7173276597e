package wire

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"strings"
	"sync/atomic"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/port/afxdp"
)

const (
	// Unreached is a rate that keeps a shaper at work and never holds a packet back.
	Unreached = 100e9
	// UnreachedLimit is how many packets that shaper's queue has room for.
	UnreachedLimit = 8192
)

// StartWeir runs the router at the hub: routing over AF_XDP, with the default curve and
// the shaper on. flags may override that.
func (r *Rig) StartWeir(ctx context.Context, binary string, flags ...string) (*lab.Router, error) {
	return r.Hub.StartRouter(ctx, binary, "", append([]string{
		In, Out, "--io", "xdp", "--cpus", fmt.Sprint(r.ForwarderCPU), "--rate", fmt.Sprintf("%.0fbit", Unreached), "--limit", fmt.Sprint(UnreachedLimit),
	}, flags...)...)
}

// UseLinux leaves forwarding to the kernel, through a tbf on each port. Its burst is 1 ms and its
// queue 15 ms, where Weir's default curve ends. With steer, RPS moves the work from the generator's
// core to the forwarder's.
func (r *Rig) UseLinux(bitsPerSecond float64, steer bool) error {
	const fullFrame = 1514
	rate := uint64(bitsPerSecond / 8)
	limit := rate * 15 / 1000
	if bitsPerSecond == Unreached {
		limit = UnreachedLimit * fullFrame
	}
	for _, name := range []string{In, Out} {
		link, err := r.Hub.LinkByName(name)
		if err == nil {
			err = r.Hub.QdiscReplace(&netlink.Tbf{
				QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
				Rate:       rate, Limit: uint32(limit), Buffer: netlink.Xmittime(rate, uint32(rate/1000)),
			})
		}
		if err != nil {
			return err
		}
	}
	if !steer {
		return nil
	}
	return steerTo(r.Hub, In, r.ForwarderCPU)
}

// SteerEnds moves the two ends' receiving to the generator's core. Otherwise their TCP
// runs wherever the forwarder transmits, since a veth has no wire between.
func (r *Rig) SteerEnds() (err error) {
	for _, leaf := range r.star.Leaves {
		err = errors.Join(err, steerTo(leaf.Host, lab.LeafDevice, r.GeneratorCPU))
	}
	return err
}

// steerTo has RPS give all that a device receives to one CPU.
func steerTo(h *lab.Host, device string, cpu int) error {
	mask := fmt.Sprintf("%x", 1<<(cpu%32)) + strings.Repeat(",0", cpu/32)
	return h.Do(func() error {
		d, err := netdev.Probe(device)
		if err != nil {
			return err
		}
		sysfs, err := d.Sysfs()
		if err != nil {
			return err
		}
		return errors.Join(sysfs.Write("queues/rx-0/rps_cpus", mask), sysfs.Close())
	})
}

// Masquerade makes the hub translate what leaves by Out.
func (r *Rig) Masquerade(ctx context.Context) error {
	const rules = "add table ip nat; add chain ip nat out { type nat hook postrouting priority 100; }; add rule ip nat out oifname " + Out + " masquerade"
	nft, err := r.Hub.Launch(exec.CommandContext(ctx, "nft", rules))
	if err != nil {
		return fmt.Errorf("NAT needs nft, from the package nftables: %w", err)
	}
	r.masquerades = true
	return nft.Result()
}

// BareLoop moves packets between the hub's two AF_XDP sockets, and does nothing else.
type BareLoop struct {
	pool  *frame.Pool
	cache *frame.Cache
	ports []*afxdp.Port
	cpu   int
}

// NewBareLoop attaches to the hub's interfaces.
func (r *Rig) NewBareLoop() (_ *BareLoop, err error) {
	l := &BareLoop{cpu: r.ForwarderCPU}
	veth := afxdp.Options{Queues: 1, Mode: afxdp.Copy}
	if l.pool, err = frame.NewPool(2*veth.Frames()+2*frame.CacheSize, veth.SlotSize()); err != nil {
		return nil, err
	}
	l.cache = l.pool.NewCache()
	umem := afxdp.NewUMEM(l.pool, l.cache)
	for _, name := range []string{In, Out} {
		if err := r.Hub.Do(func() error {
			d, err := netdev.Probe(name)
			if err != nil {
				return err
			}
			port, err := openPort(umem, d)
			if err != nil {
				return err
			}
			l.ports = append(l.ports, port)
			return port.Divert()
		}); err != nil {
			return nil, errors.Join(err, l.Close())
		}
	}
	return l, nil
}

// While forwards for as long as f runs.
func (l *BareLoop) While(f func() error) error {
	var stop atomic.Bool
	done := make(chan error)
	go func() {
		done <- OnCPU(l.cpu, func() {
			var batch [burst]frame.Frame
			for in, out := l.ports[0].Device().Receivers[0], l.ports[1].Device().Transmitters[0]; !stop.Load(); {
				room, _ := out.Room(l.cache)
				if n := in.Receive(batch[:min(room, burst)], l.cache); n > 0 {
					out.Transmit(batch[:n], l.cache)
				}
			}
		})
	}()
	err := f()
	stop.Store(true)
	return errors.Join(err, <-done)
}

// Close detaches from the interfaces.
func (l *BareLoop) Close() (err error) {
	for _, p := range l.ports {
		err = errors.Join(err, p.Close())
	}
	return errors.Join(err, l.pool.Close())
}
