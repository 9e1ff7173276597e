// Package lab builds test networks out of namespaces and veths. Its namespaces
// have no names: each lives as long as a descriptor or a process holds it, so
// however a program ends, none is left behind.
package lab

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
)

// Host is a network namespace.
type Host struct {
	*netlink.Handle
	Namespace netns.NsHandle
}

// NewHost returns a namespace with only its loopback up.
func NewHost() (*Host, error) {
	h := new(Host)
	leave, err := enter(func() (err error) {
		h.Namespace, err = netns.New()
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("making a network namespace: %w", err)
	}
	h.Handle, err = netlink.NewHandle(syscall.NETLINK_ROUTE)
	leave()
	if err != nil {
		return nil, errors.Join(err, h.Namespace.Close())
	}
	if err := h.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: 1}}); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	// Addresses work at once, and no connection inherits another's estimates.
	for _, setting := range [][2]string{{"ipv6/conf/default/accept_dad", "0"}, {"ipv4/tcp_no_metrics_save", "1"}, {"ipv4/conf/all/rp_filter", "0"}, {"ipv4/conf/default/rp_filter", "0"}, {"ipv4/ip_forward", "0"}} {
		if err := h.Sysctl(setting[0], setting[1]); err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, errors.Join(err, h.Close())
		}
	}
	return h, nil
}

// enter moves this goroutine's thread to another namespace until leave.
func enter(move func() error) (leave func(), err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return nil, err
	}
	leave = func() {
		if err := errors.Join(netns.Set(home), home.Close()); err != nil {
			panic("lab: cannot return to the original network namespace: " + err.Error())
		}
		runtime.UnlockOSThread()
	}
	if err := move(); err != nil {
		runtime.UnlockOSThread()
		return nil, errors.Join(err, home.Close())
	}
	return leave, nil
}

func (h *Host) enter() (leave func(), err error) {
	return enter(func() error { return netns.Set(h.Namespace) })
}

// Close lets the namespace go.
func (h *Host) Close() error {
	h.Handle.Close()
	return h.Namespace.Close()
}

// Do runs f in the namespace. Sockets that f opens and processes that it starts
// stay there; goroutines that it starts are not in it.
func (h *Host) Do(f func() error) error {
	leave, err := h.enter()
	if err != nil {
		return err
	}
	defer leave()
	return f()
}

// Sysctl writes a setting under /proc/sys/net.
func (h *Host) Sysctl(path, value string) error {
	return h.Do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(value), 0) })
}

// Start starts a command in the namespace. It is killed if this process dies.
func (h *Host) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	started := make(chan error)
	parentThread() <- func() { started <- h.Do(cmd.Start) }
	return <-started
}

// parentThread runs functions on a thread that never ends, because the kernel
// sends a child its death signal when the thread that started it ends.
var parentThread = sync.OnceValue(func() chan<- func() {
	work := make(chan func())
	go func() {
		runtime.LockOSThread()
		for f := range work {
			f()
		}
	}()
	return work
})

// Dial connects from the namespace. prepare, if not nil, sees the socket first.
// The thread is let go as soon as the socket exists, so many dials need few.
func (h *Host) Dial(ctx context.Context, network string, to netip.AddrPort, prepare func(fd int) error) (net.Conn, error) {
	leave, err := h.enter()
	if err != nil {
		return nil, err
	}
	inside := true
	defer func() {
		if inside {
			leave()
		}
	}()
	dialer := net.Dialer{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		if !inside {
			return errors.New("the connection must be tried again")
		}
		inside = false
		if leave(); prepare == nil {
			return nil
		}
		failed := raw.Control(func(fd uintptr) { err = prepare(int(fd)) })
		return errors.Join(failed, err)
	}}
	return dialer.DialContext(ctx, network, to.String())
}

// Listen listens for TCP in the namespace.
func (h *Host) Listen(port uint16) (l net.Listener, err error) {
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false)
	err = h.Do(func() error {
		l, err = config.Listen(context.Background(), "tcp", fmt.Sprint(":", port))
		return err
	})
	return l, err
}

// ListenUDP listens for UDP in the namespace.
func (h *Host) ListenUDP(port uint16) (conn *net.UDPConn, err error) {
	err = h.Do(func() error {
		conn, err = net.ListenUDP("udp", &net.UDPAddr{Port: int(port)})
		return err
	})
	return conn, err
}

// Veth describes a link. Zero fields take the kernel's defaults.
type Veth struct{ Queues, MTU int }

// End is one end of a link: its host, its name and its addresses.
type End struct {
	Host      *Host
	Name      string
	Addresses []netip.Prefix
}

// Connect joins two ends and brings them up.
func (v Veth) Connect(a, b End) error {
	attributes := netlink.NewLinkAttrs()
	attributes.Name, attributes.MTU = a.Name, v.MTU
	attributes.NumRxQueues, attributes.NumTxQueues = cmp.Or(v.Queues, 1), cmp.Or(v.Queues, 1)
	link := netlink.NewVeth(attributes)
	link.PeerName, link.PeerNamespace = b.Name, netlink.NsFd(b.Host.Namespace)
	if err := a.Host.LinkAdd(link); err != nil {
		return fmt.Errorf("making the veth %s: %w", a.Name, err)
	}
	if err := errors.Join(a.raise(), b.raise()); err != nil {
		return err
	}
	return errors.Join(a.await(), b.await())
}

// await returns once the kernel has noticed the carrier. Until then IPv6 and
// queueing are not set up.
func (e End) await() error {
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if link, err := e.Host.LinkByName(e.Name); err != nil || link.Attrs().OperState == netlink.OperUp {
			return err
		}
	}
	return fmt.Errorf("%s did not come up", e.Name)
}

func (e End) raise() error {
	link, err := e.Host.LinkByName(e.Name)
	if err != nil {
		return err
	}
	for _, p := range e.Addresses {
		address := &netlink.Addr{IPNet: &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}, Flags: syscall.IFA_F_NODAD}
		if err := e.Host.AddrAdd(link, address); err != nil {
			return fmt.Errorf("giving %s the address %v: %w", e.Name, p, err)
		}
	}
	return e.Host.LinkSetUp(link)
}
