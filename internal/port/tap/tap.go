// Package tap is a port's way to and from Linux: a TAP device beside the port.
//
// What is written to the TAP is redirected to the port's ingress, so Linux's
// firewall, reverse-path checks and ICMP errors see the right interface. What
// Linux sends by the port is redirected to the TAP (see package egress), where a
// packet socket's ring receives it without a system call for each packet.
//
// The TAP is also the router's lock on the port. Its name holds the port's index,
// making it takes CAP_NET_ADMIN, and it goes when the process does.
package tap

import (
	"errors"
	"fmt"
	"net"
	"os"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

var (
	// ErrTaken is wrapped by the error for a port that another router has.
	ErrTaken = errors.New("another router is using this interface")
	// ErrNoTUN is wrapped by the error for a system that allows no TAP devices.
	ErrNoTUN = errors.New("/dev/net/tun cannot be opened; run `modprobe tun`, or allow that device in this container")
)

// Name returns the name of the TAP for the port with this index.
func Name(port int) string { return fmt.Sprint("weir", port) }

// Tap is an open TAP device. It implements port.Kernel.
type Tap struct {
	fd     int
	onward int // a packet socket for Inbound, or -1
	link   netlink.Link
	// Marker, if it is not nil, replaces the source MAC of each injected frame.
	Marker *[6]byte
}

// Open makes the TAP for the port with this index.
func Open(port int) (*Tap, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoTUN, err)
	}
	t := &Tap{fd: fd, onward: -1}
	if err = t.create(Name(port)); errors.Is(err, unix.EBUSY) {
		err = fmt.Errorf("%w, as the device %s shows; stop that one first, or change it with `router set`", ErrTaken, Name(port))
	} else if err != nil {
		err = fmt.Errorf("making the TAP device %s: %w", Name(port), err)
	}
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	return t, nil
}

func (t *Tap) create(name string) error {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI | unix.IFF_TUN_EXCL)
	if err := unix.IoctlIfreq(t.fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	// Long TCP packets cross whole, and from Linux 6.2 UDP too. It cuts up any other kind before the TAP.
	const tcp, udp = unix.TUN_F_CSUM | unix.TUN_F_TSO4 | unix.TUN_F_TSO6 | unix.TUN_F_TSO_ECN, unix.TUN_F_USO4 | unix.TUN_F_USO6
	if unix.IoctlSetInt(t.fd, unix.TUNSETOFFLOAD, tcp|udp) != nil {
		if err := unix.IoctlSetInt(t.fd, unix.TUNSETOFFLOAD, tcp); err != nil {
			return err
		}
	}
	// Nothing reads the TAP itself, so it must not keep what is sent to it.
	rejectAll := unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K}}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(t.fd), unix.TUNATTACHFILTER, uintptr(unsafe.Pointer(&rejectAll))); errno != 0 {
		return errno
	}
	if t.link, err = netlink.LinkByName(name); err != nil {
		return err
	}
	// Without this the TAP only gains a link-local address that nothing uses.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/"+name+"/disable_ipv6", []byte("1"), 0)
	noQueue := &netlink.GenericQdisc{QdiscType: "noqueue", QdiscAttrs: netlink.QdiscAttrs{LinkIndex: t.Index(), Parent: netlink.HANDLE_ROOT}}
	return errors.Join(netlink.QdiscReplace(noQueue), netlink.LinkSetARPOff(t.link), netlink.LinkSetUp(t.link))
}

// Index returns the TAP's interface index.
func (t *Tap) Index() int { return t.link.Attrs().Index }

// InjectInto makes injected packets arrive on a port.
func (t *Tap) InjectInto(port int) error {
	ingress := netlink.MakeHandle(0xffff, 0)
	err := netlink.QdiscAdd(&netlink.Ingress{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: t.Index(), Handle: ingress, Parent: netlink.HANDLE_INGRESS}})
	if err == nil {
		redirect := netlink.NewMirredAction(port)
		redirect.MirredAction = netlink.TCA_INGRESS_REDIR
		everything := netlink.FilterAttrs{LinkIndex: t.Index(), Parent: ingress, Priority: 1, Protocol: unix.ETH_P_ALL}
		err = netlink.FilterAdd(&netlink.U32{FilterAttrs: everything, Actions: []netlink.Action{redirect}})
	}
	if err != nil {
		return fmt.Errorf("making the way back to the kernel, which needs the sch_ingress, cls_u32 and act_mirred modules: %w", err)
	}
	return nil
}

// Follow keeps the TAP up and gives it the port's MAC, since the kernel decides
// at the TAP whether a frame is for this host.
func (t *Tap) Follow(mac net.HardwareAddr) error {
	now, err := netlink.LinkByIndex(t.Index())
	if err != nil {
		return fmt.Errorf("the TAP device %s has gone: %w", t.link.Attrs().Name, err)
	}
	if now.Attrs().HardwareAddr.String() != mac.String() {
		err = netlink.LinkSetHardwareAddr(now, mac)
	}
	if now.Attrs().Flags&net.FlagUp == 0 {
		err = errors.Join(err, netlink.LinkSetUp(now))
	}
	return err
}

// Inject implements port.Kernel.
func (t *Tap) Inject(packet []byte) error {
	if t.Marker != nil {
		copy(packet[6:12], t.Marker[:])
	}
	_, err := unix.Write(t.fd, packet)
	return err
}

// Close removes the TAP.
func (t *Tap) Close() error {
	err := unix.Close(t.fd)
	if t.onward >= 0 {
		err = errors.Join(err, unix.Close(t.onward))
	}
	return err
}
