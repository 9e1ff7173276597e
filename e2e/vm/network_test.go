//go:build vm

package vm

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

// node is a network namespace in the guest.
type node struct {
	*lab.Host
	t       *testing.T
	address netip.Addr // a client's or a server's
}

func newNode(t *testing.T) *node {
	h, err := lab.NewHost()
	must(t, err)
	return nodeOf(t, h)
}

// newHub returns a new node or, under systemd, the namespace that services run in.
func newHub(t *testing.T) *node {
	if !exists("/run/systemd/system") {
		return newNode(t)
	}
	own, err := netns.Get()
	must(t, err)
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	must(t, err)
	return nodeOf(t, &lab.Host{Handle: handle, Namespace: own})
}

func nodeOf(t *testing.T, h *lab.Host) *node {
	t.Cleanup(func() { must(t, h.Close()) })
	// So that nothing is sent that a case did not ask for.
	must(t, h.Sysctl("ipv6/conf/default/disable_ipv6", "1"))
	return &node{Host: h, t: t}
}

// launch starts a command line, split at spaces. It is stopped when the test ends.
func (n *node) launch(line string, args ...any) *lab.Process {
	n.t.Helper()
	words := strings.Fields(fmt.Sprintf(line, args...))
	p, err := n.Launch(exec.Command(words[0], words[1:]...))
	must(n.t, err)
	n.t.Cleanup(func() { _ = p.Stop() })
	return p
}

// run runs a command line to its end, and returns what it printed.
func (n *node) run(line string, args ...any) string {
	n.t.Helper()
	p := n.launch(line, args...)
	if err := p.Result(); err != nil {
		n.t.Fatalf("%s: %v", fmt.Sprintf(line, args...), err)
	}
	return p.Output()
}

func (n *node) link(name string) netlink.Link {
	n.t.Helper()
	link, err := n.LinkByName(name)
	must(n.t, err)
	return link
}

// raise brings a device up, with an address and a default route unless they are empty.
func (n *node) raise(device, prefix, gateway string) {
	n.t.Helper()
	link := n.link(device)
	must(n.t, n.LinkSetUp(link))
	if prefix != "" {
		address, err := netlink.ParseAddr(prefix)
		must(n.t, err)
		must(n.t, n.AddrAdd(link, address))
		n.address = netip.MustParsePrefix(prefix).Addr()
	}
	if gateway != "" {
		must(n.t, n.RouteReplace(&netlink.Route{Gw: netip.MustParseAddr(gateway).AsSlice()}))
	}
}

// borrow moves a NIC here from the guest's own namespace until the test ends.
func (n *node) borrow(link netlink.Link, name string) {
	home := link.Attrs().Name
	must(n.t, netlink.LinkSetNsFd(link, int(n.Namespace)))
	must(n.t, n.LinkSetName(n.link(home), name))
	n.t.Cleanup(func() {
		own, err := netns.Get()
		must(n.t, err)
		defer own.Close()
		link := n.link(name)
		must(n.t, errors.Join(n.LinkSetNoMaster(link), n.LinkSetDown(link), n.LinkSetMTU(link, 1500), n.LinkSetName(link, home), n.LinkSetNsFd(link, int(own))))
	})
}

// network is a client and a server, and between them a hub for the router:
//
//	client eth0 ── lan hub wan ── eth0 server
//	                       wan2 ── eth1           (if the machine has a third port)
type network struct {
	t                   *testing.T
	client, hub, server *node
	mode                spec.Mode
	router              *lab.Router
}

// wired returns a network whose devices are down. /sys shows the hub's.
func wired(t *testing.T, mode spec.Mode) *network {
	n := &network{t: t, mode: mode, client: newNode(t), hub: newHub(t), server: newNode(t)}
	links, err := netlink.LinkList()
	must(t, err)
	for _, link := range links {
		mac := link.Attrs().HardwareAddr
		if link.Type() != "device" || len(mac) != 6 || mac[0] != 2 {
			continue
		}
		switch wire, peer := mac[4], mac[5] == 1; {
		case !peer:
			n.hub.borrow(link, portNames[wire])
		case wire == 0:
			n.client.borrow(link, "eth0")
		default:
			n.server.borrow(link, fmt.Sprint("eth", wire-1))
		}
	}
	if !exists("/sys/class/net/lan") {
		must(t, n.hub.Do(func() error { return unix.Mount("sysfs", "/sys", "sysfs", 0, "") }))
		t.Cleanup(func() { must(t, unix.Unmount("/sys", unix.MNT_DETACH)) })
	}
	if mode == spec.Route {
		must(t, n.hub.Sysctl("ipv4/ip_forward", "1"))
	}
	return n
}

// newNetwork returns a network that is up and has addresses.
func newNetwork(t *testing.T, mode spec.Mode) *network {
	n := wired(t, mode)
	n.address("eth0", "lan", "wan", "eth0")
	return n
}

// address raises the four devices on the path from the client to the server. In
// route mode those two are 198.18.1.2 and 198.18.2.2, and the hub is .1.
func (n *network) address(client, lan, wan, server string) {
	if n.mode == spec.Bridge {
		n.hub.raise(lan, "", "")
		n.hub.raise(wan, "", "")
		n.client.raise(client, "198.18.1.2/24", "")
		n.server.raise(server, "198.18.1.3/24", "")
	} else {
		n.hub.raise(lan, "198.18.1.1/24", "")
		n.hub.raise(wan, "198.18.2.1/24", "")
		n.client.raise(client, "198.18.1.2/24", "198.18.1.1")
		n.server.raise(server, "198.18.2.2/24", "198.18.2.1")
	}
	n.hub.awaitCarrier(lan, wan)
}

// awaitCarrier waits until the devices' links are up. Their state can lag behind the carrier.
func (n *node) awaitCarrier(devices ...string) {
	n.t.Helper()
	for _, device := range devices {
		eventually(n.t, 20*time.Second, device+" comes up", func() bool {
			link := n.link(device).Attrs()
			return link.OperState == netlink.OperUp && link.RawFlags&unix.IFF_LOWER_UP != 0
		})
	}
}

func eachMode(t *testing.T, test func(t *testing.T, mode spec.Mode)) {
	for _, mode := range []spec.Mode{spec.Route, spec.Bridge} {
		t.Run(string(mode), func(t *testing.T) { test(t, mode) })
	}
}

// start runs `router run` with these arguments, split at spaces, and waits
// until packets cross. When the test ends the router must stop cleanly, which
// includes finding every frame back in its pool.
func (n *network) start(args string) *network {
	n.t.Helper()
	return n.startFile("", args)
}

func (n *network) startFile(settings, args string) *network {
	n.t.Helper()
	router, err := n.hub.StartRouter(n.t.Context(), binary, settings, append(strings.Fields(args), "--mode", string(n.mode))...)
	must(n.t, err)
	n.router = router
	n.t.Cleanup(func() {
		if n.router == router {
			n.stop()
		}
	})
	n.awaitPath() // attaching resets some NICs
	return n
}

// awaitPath waits until the router's ports are up and the server answers the client.
func (n *network) awaitPath() {
	n.t.Helper()
	eventually(n.t, 20*time.Second, "the ports are up and the server answers", func() bool {
		ports := n.status().Ports
		return ports[0].Up && ports[1].Up && n.answers()
	})
}

func (n *network) stop() {
	n.t.Helper()
	router := n.router
	n.router = nil
	s, err := router.Status()
	err = errors.Join(err, router.Stop())
	if err != nil || s.Unaccounted() != 0 {
		n.t.Errorf("%d packets unaccounted for; %v", s.Unaccounted(), err)
	}
	if n.t.Failed() || os.Getenv("WEIR_LOG") != "" {
		n.t.Logf("the router's log:\n%s\n%s", router.Output(), s.Table())
	}
}

func (n *network) status() status.Router {
	n.t.Helper()
	s, err := n.router.Status()
	must(n.t, err)
	if s.Unaccounted() != 0 {
		n.t.Fatalf("%d packets unaccounted for:\n%s", s.Unaccounted(), s.Table())
	}
	return s
}

// towards returns the status of the port that faces the client, or the server.
func (n *network) towards(h *node) status.Port {
	n.t.Helper()
	ports := n.status().Ports
	if (ports[0].Name == "lan") == (h == n.client) {
		return ports[0]
	}
	return ports[1]
}

// usesIO checks the I/O of the first two ports.
func (n *network) usesIO(lan, wan string) *network {
	n.t.Helper()
	ports := n.status().Ports
	if ports[0].IO != lan || ports[1].IO != wan {
		n.t.Fatalf("the ports use %s and %s, not %s and %s", ports[0].IO, ports[1].IO, lan, wan)
	}
	return n
}

const zeroCopy = "xdp-zerocopy"

// startZeroCopy starts a router on lan and wan, which must both choose zero-copy.
func (n *network) startZeroCopy(flags string) *network {
	n.t.Helper()
	return n.start("lan wan "+flags).usesIO(zeroCopy, zeroCopy)
}

// logged returns the router's log lines about a port.
func (n *network) logged(port string) (lines string) {
	for line := range strings.Lines(n.router.Output()) {
		if strings.Contains(line, `"port":"`+port+`"`) {
			lines += line
		}
	}
	return lines
}
