// Package netdev asks Linux about network devices, and changes the few of their
// settings that a router needs changed.
package netdev

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/aqm"
)

// Device is an Ethernet interface, with what ethtool says of it.
type Device struct {
	Link
	Driver string
	Speed  aqm.Rate // 0 if the driver does not know

	Queues, TxQueues             int // to receive and to transmit
	RxDescriptors, TxDescriptors int // in each of its rings
}

// Undo puts a setting back. A device that has gone is no error.
type Undo func() error

// ErrNoDevice is wrapped by the error for a name that no interface has.
var ErrNoDevice = errors.New("there is no such interface")

// Probe describes an interface, or says why it cannot be a port.
func Probe(name string) (Device, error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ERANGE) {
		return Device{}, fmt.Errorf("%s: %w; this network namespace has %s", name, ErrNoDevice, interfaceNames())
	} else if err != nil {
		return Device{}, fmt.Errorf("%s: asking about the interface: %w", name, err)
	}
	a := link.Attrs()
	d := Device{Link: linkOf(link), Driver: link.Type(), Queues: max(a.NumRxQueues, 1), TxQueues: 1}
	if !d.Ethernet {
		return d, fmt.Errorf("%s: a port must be Ethernet and this is %s; name the Ethernet interface that carries it, and its traffic is shaped there", name, a.EncapType)
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return d, fmt.Errorf("%s: opening ethtool: %w", name, err)
	}
	defer tool.Close()
	// A driver need not answer any of these.
	if driver, err := tool.DriverName(d.Name); err == nil && driver != "" {
		d.Driver = driver
	}
	channels, _ := tool.GetChannels(d.Name)
	d.countQueues(channels)
	if ring, err := tool.GetRing(d.Name); err == nil {
		d.RxDescriptors, d.TxDescriptors = int(ring.RxPending), int(ring.TxPending)
	}
	if mbit, err := tool.CmdGet(new(ethtool.EthtoolCmd), d.Name); err == nil && int32(mbit) > 0 {
		d.Speed = aqm.Rate(mbit) * aqm.Mbit
	}
	return d, nil
}

// countQueues replaces the number of queues that the driver allocated by those in
// use. Where it reports no channels, as ixgbevf does, sysfs has the number.
func (d *Device) countQueues(c ethtool.Channels) {
	if c.RxCount+c.CombinedCount > 0 {
		d.Queues, d.TxQueues = int(c.RxCount+c.CombinedCount), int(c.TxCount+c.CombinedCount)
		return
	}
	if d.Queues == 1 {
		return
	}
	folder, err := d.Sysfs()
	if err != nil {
		return // if there are fewer, bind will say so
	}
	defer func() { _ = folder.Close() }() // it was only read
	if queues, _ := fs.Glob(os.DirFS(folder.Path), "queues/rx-*"); len(queues) > 0 {
		d.Queues = len(queues)
	}
}

func interfaceNames() string {
	all, _ := net.Interfaces() // only to improve a message
	var names []string
	for _, i := range all[:min(len(all), 20)] {
		names = append(names, i.Name)
	}
	return strings.Join(names, ", ")
}

// currentName returns the name that an interface has now, or "" if it has gone.
func currentName(index int) string {
	link, err := netlink.LinkByIndex(index)
	if err != nil {
		return ""
	}
	return link.Attrs().Name
}

// Stacked reports whether the device gets its packets from other devices. Those
// run any native XDP program, where its own sockets cannot receive, and they
// merge packets whatever its own offloads say. Hyper-V's NIC is one: the host may
// put a virtual function under it at any time (netvsc_vf_setxdp).
func (d Device) Stacked() bool {
	return d.Driver == "hv_netvsc" || slices.Contains([]string{"bond", "team", "bridge", "vlan", "macvlan", "macvtap", "ipvlan"}, d.Kind)
}

// Virtual reports whether packets may reach the device without crossing a wire,
// and so with their checksums unfinished.
func (d Device) Virtual() bool {
	return d.Stacked() || slices.Contains([]string{"veth", "virtio_net", "tun", "netkit", "vif", "vmxnet3"}, d.Driver)
}

// Hardware reports whether the device is a NIC, real or emulated, with interrupts of its own.
func (d Device) Hardware() bool { return d.Kind == "device" }
