// Package tap exchanges packets with Linux through a TAP device.
package tap

import (
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
)

// Tap gives packets to the kernel as if they had arrived on a port, so that its
// firewall, reverse-path checks and ICMP errors see the right interface. It is a
// TAP device whose every packet tc redirects to the port's ingress.
type Tap struct {
	fd     int
	link   netlink.Link
	marker *[6]byte
}

// Open makes a tap for a device. If marker is not nil, it replaces each
// frame's source MAC, so that a Fence and an AF_PACKET port know the frame.
func Open(d netdev.Device, marker *[6]byte) (_ *Tap, err error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("route mode hands rare packets to the kernel through /dev/net/tun; run `modprobe tun`, or allow that device in this container: %w", err)
	}
	t := &Tap{fd: fd, marker: marker}
	if err := t.create(d); err != nil {
		return nil, errors.Join(fmt.Errorf("making the way back to the kernel, which needs the sch_ingress, cls_u32 and act_mirred modules: %w", err), t.Close())
	}
	return t, nil
}

func (t *Tap) create(d netdev.Device) error {
	request, err := unix.NewIfreq("weir%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(t.fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	if t.link, err = netlink.LinkByName(request.Name()); err != nil {
		return err
	}
	// Without this the tap only gains a link-local address that nothing uses.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+request.Name()+"/disable_ipv6", []byte("1"), 0)

	index, ingress := t.link.Attrs().Index, netlink.MakeHandle(0xffff, 0)
	if err := netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: ingress, Parent: netlink.HANDLE_INGRESS}}); err != nil {
		return err
	}
	redirect := netlink.NewMirredAction(d.Index)
	redirect.MirredAction = netlink.TCA_INGRESS_REDIR
	everything := netlink.FilterAttrs{LinkIndex: index, Parent: ingress, Priority: 1, Protocol: unix.ETH_P_ALL}
	if err := netlink.FilterAdd(&netlink.U32{FilterAttrs: everything, Actions: []netlink.Action{redirect}}); err != nil {
		return err
	}
	return errors.Join(t.SetMAC(d.MAC), netlink.LinkSetARPOff(t.link), netlink.LinkSetUp(t.link))
}

// SetMAC follows the port's MAC. The kernel decides at the tap whether a frame
// is for this host.
func (t *Tap) SetMAC(mac net.HardwareAddr) error { return netlink.LinkSetHardwareAddr(t.link, mac) }

// Inject implements port.Injector.
func (t *Tap) Inject(packet []byte) error {
	if t.marker != nil {
		copy(packet[6:12], t.marker[:])
	}
	_, err := unix.Write(t.fd, packet)
	return err
}

// Close removes the tap.
func (t *Tap) Close() error { return unix.Close(t.fd) }
