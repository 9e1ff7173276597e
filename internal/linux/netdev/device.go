// Package netdev asks Linux about devices, privileges and firewalls, and makes
// the few arrangements with it that a router needs. Apart from offloads, each
// arrangement hangs on a file descriptor, and so ends with the process.
package netdev

import (
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Device is a network interface at one moment.
type Device struct {
	Name         string
	Index        int
	MAC          net.HardwareAddr
	MTU          int
	Up, Carrier  bool
	Driver       string
	Queues       int // receive queues
	HardwareRing int // descriptors in each
	HasXDP       bool
}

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
	d := Device{
		Name: a.Name, Index: a.Index, MAC: a.HardwareAddr, MTU: a.MTU, Driver: link.Type(), Queues: max(a.NumRxQueues, 1),
		Up: a.RawFlags&unix.IFF_UP != 0, Carrier: a.RawFlags&unix.IFF_LOWER_UP != 0, HasXDP: a.Xdp != nil && a.Xdp.Attached,
	}
	if a.EncapType != "ether" || len(a.HardwareAddr) != 6 {
		return d, fmt.Errorf("%s: a port must be Ethernet and this is %s; leave it out, and the kernel will still forward to it", name, a.EncapType)
	}
	if a.MasterIndex != 0 {
		return d, fmt.Errorf("%s: the interface belongs to a bridge, bond or VRF; name that instead, or run: ip link set dev %s nomaster", name, name)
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
	if c, err := tool.GetChannels(d.Name); err == nil && c.RxCount+c.CombinedCount > 0 {
		d.Queues = int(c.RxCount + c.CombinedCount)
	}
	if ring, err := tool.GetRing(d.Name); err == nil {
		d.HardwareRing = int(ring.RxPending)
	}
	return d, nil
}

func interfaceNames() string {
	all, _ := net.Interfaces() // only to improve a message
	var names []string
	for _, i := range all[:min(len(all), 20)] {
		names = append(names, i.Name)
	}
	return strings.Join(names, ", ")
}

// Virtual reports whether packets may reach the device without crossing a wire,
// and so with their checksums unfinished.
func (d Device) Virtual() bool {
	return slices.Contains([]string{"veth", "virtio_net", "tun", "bridge", "macvlan", "netkit", "vif", "hv_netvsc", "vmxnet3"}, d.Driver)
}

// Addresses returns the IP addresses of one interface, or with index 0 of all.
func Addresses(index int) ([]netip.Addr, error) {
	list, err := netlink.AddrList(nil, netlink.FAMILY_ALL)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) { // the change that interrupted it is announced
		return nil, fmt.Errorf("listing addresses: %w", err)
	}
	var addresses []netip.Addr
	for _, a := range list {
		if address, ok := netip.AddrFromSlice(a.IP); ok && (index == 0 || a.LinkIndex == index) {
			addresses = append(addresses, address.Unmap())
		}
	}
	return addresses, nil
}

// HarmfulOffloads lists the device's active offloads that merge packets or take
// their VLAN tags, and in a bridge those that filter by tag. A veth's tag
// offload is only nominal, and it merges nothing ahead of native XDP.
func (d Device) HarmfulOffloads(bridge bool) ([]string, error) {
	if d.Driver == "veth" {
		return nil, nil
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return nil, fmt.Errorf("opening ethtool: %w", err)
	}
	defer tool.Close()
	features, err := tool.FeaturesWithState(d.Name)
	if err != nil {
		return nil, fmt.Errorf("reading offloads: %w", err)
	}
	names := []string{"rx-gro", "rx-gro-hw", "rx-lro", "rx-vlan-hw-parse", "rx-vlan-stag-hw-parse"}
	if bridge {
		names = append(names, "rx-vlan-filter", "rx-vlan-stag-filter")
	}
	return slices.DeleteFunc(names, func(name string) bool { return !features[name].Active || !features[name].Available }), nil
}

// SetOffloads turns the named offloads of an interface on or off. An interface
// that has gone is no error.
func SetOffloads(index int, names []string, on bool) error {
	link, err := net.InterfaceByIndex(index)
	if len(names) == 0 || err != nil {
		return nil // nothing is left to change
	}
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return fmt.Errorf("opening ethtool: %w", err)
	}
	defer tool.Close()
	change := map[string]bool{}
	for _, name := range names {
		change[name] = on
	}
	if err := tool.Change(link.Name, change); err != nil {
		return fmt.Errorf("changing offloads %v: %w", slices.Sorted(maps.Keys(change)), err)
	}
	return nil
}
