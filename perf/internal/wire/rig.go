package wire

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/prometheus/procfs"
	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
)

// The forwarder's interfaces in a rig.
const (
	In  = "in0"
	Out = "out0"
)

// Rig is a generator and a sink, and the namespaces between them if it made those.
type Rig struct {
	Hub *lab.Host // where a forwarder goes; nil on a user's interfaces
	// GeneratorCPU is the first CPU that the process may use, and ForwarderCPU the last.
	GeneratorCPU, ForwarderCPU int

	Sink      *Sink
	generator *Generator
	star      *lab.Star

	masquerades bool
}

func newRig() *Rig {
	cpus := host.AllowedCPUs()
	return &Rig{GeneratorCPU: cpus[0], ForwarderCPU: cpus[len(cpus)-1]}
}

// OnInterfaces returns a rig that sends on one interface, to a MAC, and counts on another.
func OnInterfaces(from, to string, mac net.HardwareAddr) (_ *Rig, err error) {
	r := newRig()
	if r.Sink, err = NewSink(to); err == nil {
		r.generator, err = NewGenerator(from, mac)
	}
	if err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// ForTCP returns a rig in namespaces with no generator or sink, whose XDP
// programs would turn off the veths' offloads. Its only load is BulkTCP.
func ForTCP() (_ *Rig, err error) {
	r := newRig()
	if r.star, err = lab.NewStar(lab.Plan{Mode: spec.Route, Ports: []string{In, Out}}); err != nil {
		return nil, err
	}
	r.Hub = r.star.Hub
	return r, nil
}

// InNamespaces returns a rig whose hub routes the test packets from In to Out.
func InNamespaces() (*Rig, error) {
	r, err := ForTCP()
	if err != nil {
		return nil, err
	}
	if err := r.wire(r.star.Leaves[0], r.star.Leaves[1]); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Rig) wire(source, sink *lab.Leaf) error {
	in, err1 := r.Hub.LinkByName(In)
	out, err2 := r.Hub.LinkByName(Out)
	far, err3 := sink.LinkByName(lab.LeafDevice)
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	gateway := net.IP(sink.IPv4.AsSlice())
	return errors.Join(
		r.Hub.NeighSet(&netlink.Neigh{LinkIndex: out.Attrs().Index, State: netlink.NUD_PERMANENT, IP: gateway, HardwareAddr: far.Attrs().HardwareAddr}),
		r.Hub.RouteAdd(&netlink.Route{Dst: &net.IPNet{IP: net.IP{198, 19, 0, 0}, Mask: net.CIDRMask(16, 32)}, Gw: gateway}),
		sink.Do(func() (err error) {
			r.Sink, err = NewSink(lab.LeafDevice)
			return err
		}),
		source.Do(func() (err error) {
			r.generator, err = NewGenerator(lab.LeafDevice, in.Attrs().HardwareAddr)
			return err
		}),
	)
}

// Close takes the rig down.
func (r *Rig) Close() (err error) {
	if r.generator != nil {
		err = r.generator.Close()
	}
	if r.Sink != nil {
		err = errors.Join(err, r.Sink.Close())
	}
	if r.star != nil {
		err = errors.Join(err, r.star.Close())
	}
	return err
}

// Trial is the outcome of an offer.
type Trial struct {
	Sent, Received uint64
	// The rates are over the offer's time, and leave out what arrived after it.
	OfferedPPS, PPS, BitsPerSecond float64
	// CPUSeconds is how long the generator's and the forwarder's CPUs were not
	// idle during the offer, whatever ran there.
	CPUSeconds float64
}

// Loss returns the share of the packets sent that did not arrive.
func (t Trial) Loss() float64 {
	return float64(t.Sent-min(t.Received, t.Sent)) / float64(max(t.Sent, 1))
}

// GeneratorLimited reports whether the forwarder kept up, so that its own limit is higher.
func (t Trial) GeneratorLimited() bool { return float64(t.Received) >= 0.98*float64(t.Sent) }

// Try makes an offer and counts at the sink.
func (r *Rig) Try(ctx context.Context, o Offer) (Trial, error) {
	return r.count(ctx, o.For, func() (uint64, error) { return r.generator.Send(ctx, r.GeneratorCPU, o) })
}

// Flood is Try with more Small frames than the generator can send. The rig must be in namespaces.
func (r *Rig) Flood(ctx context.Context, over time.Duration) (Trial, error) {
	var f *flood
	if err := r.star.Leaves[0].Do(func() (err error) {
		f, err = newFlood(lab.LeafDevice, r.generator.to, r.generator.flows)
		return err
	}); err != nil {
		return Trial{}, err
	}
	t, err := r.count(ctx, over, func() (uint64, error) { return f.send(ctx, r.GeneratorCPU, over) })
	return t, errors.Join(err, f.close())
}

func (r *Rig) count(ctx context.Context, over time.Duration, send func() (uint64, error)) (t Trial, err error) {
	before, err1 := r.Sink.Count()
	idleBefore, err3 := r.idleSeconds()
	start := time.Now()
	t.Sent, err = send()
	during, err2 := r.Sink.Count()
	idleAfter, err4 := r.idleSeconds()
	t.CPUSeconds = 2*time.Since(start).Seconds() - (idleAfter - idleBefore)
	after := during
	for last := before; after != last && err2 == nil && ctx.Err() == nil && after.Packets-before.Packets < t.Sent; {
		time.Sleep(30 * time.Millisecond)
		last = after
		after, err2 = r.Sink.Count()
	}
	t.Received, t.OfferedPPS = after.Packets-before.Packets, float64(t.Sent)/over.Seconds()
	t.PPS, t.BitsPerSecond = float64(during.Packets-before.Packets)/over.Seconds(), 8*float64(during.Bytes-before.Bytes)/over.Seconds()
	return t, errors.Join(err, err1, err2, err3, err4)
}

// idleSeconds sums the idle time of the rig's two CPUs. A tickless kernel times
// that exactly, where it only samples the time spent in software interrupts.
func (r *Rig) idleSeconds() (float64, error) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return 0, err
	}
	stat, err := proc.Stat()
	a, b := stat.CPU[int64(r.GeneratorCPU)], stat.CPU[int64(r.ForwarderCPU)]
	return a.Idle + a.Iowait + b.Idle + b.Iowait, err
}
