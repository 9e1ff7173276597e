// Package plan chooses how a device is to be driven. It changes nothing, so the
// router and `router doctor` can both ask it.
package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afpacket"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

const (
	// MaxMTU is the most that a port may have.
	MaxMTU = 16000

	// fewQueues is how many receive queues all get sockets on the frame pool, even
	// where the workers are fewer.
	fewQueues = 4

	// assumedSpeed stands in for a speed that the driver does not know.
	assumedSpeed = aqm.Gbit
)

// Plan is the best that a device may allow. Attaching can still fall short of it.
type Plan struct {
	XDP     bool          // otherwise AF_PACKET
	Options afxdp.Options // Ifindex, MTU and Steering hold for AF_PACKET too
	Speed   aqm.Rate
	// Why says what rules out anything faster, or why AF_PACKET is best. It is empty for zero-copy.
	Why string
	// Fallback says that AF_PACKET is taken only because XDP cannot be had.
	Fallback bool
}

// For plans a port of a resolved router, whose packets Linux or else the fast path forwards.
func For(d netdev.Device, s spec.Router, steering port.Steering, linuxForwards bool) Plan {
	return under(host.Release(), d, s, steering, linuxForwards)
}

// under plans for a release of Linux.
func under(release string, d netdev.Device, s spec.Router, steering port.Steering, linuxForwards bool) Plan {
	queues, workers := d.Queues, max(len(s.CPUs), 1)
	if queues > max(workers, fewQueues) {
		queues = workers
	}
	p := Plan{XDP: true, Speed: cmp.Or(d.Speed, assumedSpeed), Options: afxdp.Options{
		Ifindex: d.Index, Driver: d.Driver, MTU: d.MTU, Steering: steering, Queues: queues, CopyingQueues: d.Queues - queues,
		RxDescriptors: d.RxDescriptors, TxDescriptors: d.TxDescriptors, Ring: s.RxRing, Virtual: d.Virtual(),
		BusyPoll: d.Hardware() && !d.Stacked() && s.Poll != spec.Sleep,
	}}
	o := &p.Options
	o.Transmitters, o.Speed = min(queues, d.TxQueues, workers), p.Speed
	switch barred := Barred(); {
	case s.IO == spec.Packet:
		p.XDP, p.Why = false, `io is set to "packet"`
	case s.IO == spec.AutoIO && linuxForwards:
		p.XDP, p.Why = false, "Linux forwards, so XDP would receive nothing, and AF_PACKET can send long packets whole"
	case s.IO == spec.AutoIO && d.Driver == "veth" && !before(release, 6, 2):
		// Older kernels give a packet socket no long UDP packet (virtio_net_hdr_from_skb).
		p.XDP, p.Why = false, `XDP on a veth would turn off its peer's TSO, and AF_PACKET keeps long packets whole; io = "xdp" suits small packets better`
	case s.IO == spec.AutoIO && barred != nil:
		p.XDP, p.Fallback, p.Why = false, true, barred.Error()
	case d.Stacked():
		// Generic XDP would punt every packet that a device below has merged, and AF_PACKET takes them.
		p.Fallback = s.IO == spec.AutoIO
		p.XDP, o.Mode, p.Why = s.IO != spec.AutoIO, afxdp.Generic, "the device gets its packets from others, so it has no native XDP that a socket can receive from"
	case s.IO == spec.XDPCopy:
		o.Mode, p.Why = afxdp.Copy, `io is set to "xdp-copy"`
	case !mayZeroCopy(d):
		o.Mode, p.Why = afxdp.Copy, NoZeroCopy(d)
	case d.Driver == "igc" && d.Queues <= 2 && before(release, 7, 2):
		// So few queues have interrupts of their own for transmitting (igc_set_flag_queue_pairs),
		// and igc_xsk_wakeup raised only the one for receiving.
		o.Mode, p.Why = afxdp.Copy, fmt.Sprintf(
			"before Linux 7.2, igc cannot transmit in zero-copy with fewer than three queues; give it four with `ethtool -L %s combined 4`", d.Name)
	case o.MultiBuffer():
		// Few drivers have it, and older i40e and ice write their own data into a full chunk's end.
		o.Mode, p.Why = afxdp.Copy, "zero-copy is used only up to an MTU of 3818"
	}
	if !p.XDP {
		o.Mode = afxdp.Copy
	}
	return p
}

// before reports whether a release of Linux is older than a version. One that cannot be read is.
func before(release string, major, minor int) bool {
	version := make([]int, 2)
	_, _ = fmt.Sscanf(release, "%d.%d", &version[0], &version[1])
	return slices.Compare(version, []int{major, minor}) < 0
}

func mayZeroCopy(d netdev.Device) bool {
	if !d.Hardware() {
		return false
	}
	modes, known := d.XDPModes()
	return !known || modes.ZeroCopy
}

// NoZeroCopy is the reason for copy mode on a device that was offered zero-copy.
func NoZeroCopy(d netdev.Device) string {
	return "the " + d.Driver + " driver has no zero-copy mode here"
}

// Barred says why this process cannot use XDP, or returns nil.
func Barred() error {
	if host.InUserNamespace() {
		return errors.New("XDP is not allowed in a user namespace; run with sudo")
	}
	if !host.MayLoadXDP() {
		return errors.New("too little privilege: XDP needs CAP_BPF; run with sudo or grant it with `" + host.GrantCommand() + "`")
	}
	return nil
}

// LongPackets returns what a device takes from AF_PACKET now. rate is the port's, or 0.
func (p Plan) LongPackets(d netdev.Device, links netdev.Links, rate aqm.Rate) port.LongPackets {
	const (
		longestBurst = time.Millisecond
		// Linux cuts no more from one UDP packet (UDP_MAX_SEGMENTS), and IP states no greater length.
		mostSegments, mostBytes = 64, 1<<16 - 1
	)
	on := d.ActiveOffloads()
	// A VLAN device that writes its own tags has Linux look for a long packet's IP header
	// in the wrong place, as does a tag in the packet before 6.1 (packet_parse_headers).
	if d.Kind == "vlan" && !links[d.Parent].ActiveOffloads()["tx-vlan-hw-insert"] {
		return port.LongPackets{}
	}
	burst := float64(min(cmp.Or(rate, p.Speed), p.Speed)) / 8 * longestBurst.Seconds()
	return port.LongPackets{
		TCP4: on["tx-tcp-segmentation"], TCP6: on["tx-tcp6-segmentation"], UDP: on["tx-udp-segmentation"], Tagged: !before(host.Release(), 6, 1),
		Bytes: min(d.GSOBytes-1, mostBytes), Segments: min(d.GSOSegments, mostSegments), Burst: int(burst), MTU: d.MTU,
	}
}

// Frames returns the most frames of the pool that the port holds at once.
func (p Plan) Frames() int {
	if p.XDP {
		return p.Options.Frames()
	}
	return afpacket.Frames
}

// Memory returns the bytes that the port takes besides a pool of this size.
func (p Plan) Memory(slots, slotSize int) int64 {
	if p.XDP {
		return afpacket.OutgoingMemory + p.Options.Memory(slots, slotSize)
	}
	return afpacket.OutgoingMemory + afpacket.Memory
}

// Steering returns the steering of a router's ports.
func Steering(mode spec.Mode, devices []netdev.Device, links netdev.Links) port.Steering {
	if mode == spec.Route {
		return port.Routed
	}
	if _, onBridge := links.SharedBridge(devices); onBridge {
		return port.BridgeMember
	}
	return port.Bridged
}
