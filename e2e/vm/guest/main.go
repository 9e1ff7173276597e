//go:build vm

// Command guest is the init of the test machine. It has four NICs in two wired
// pairs: a client and the hub on virtio-net, and the hub and a server on e1000.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/nettest/lab"
)

// check ends init, and with it the machine, on any error.
func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func get[T any](value T, err error) T {
	check(err)
	return value
}

var (
	ctx                 = context.Background()
	client, hub, server *lab.Host
)

func main() {
	if os.Getpid() != 1 {
		log.Fatal("this is the init of a test machine; run `make test-vm`")
	}
	boot()
	check(hub.Sysctl("ipv4/ip_forward", "1"))
	address(client, "eth0", "198.18.1.2/24", "198.18.1.1")
	address(server, "eth0", "198.18.2.2/24", "198.18.2.1")
	address(hub, "lan", "198.18.1.1/24", "")
	address(hub, "wan", "198.18.2.1/24", "")
	time.Sleep(3 * time.Second) // e1000 takes a while to find its link
	cross("route", "198.18.1.2", "198.18.2.2")
	compareRED()
	address(client, "eth0", "198.19.0.1/24", "")
	address(server, "eth0", "198.19.0.2/24", "")
	cross("bridge", "198.19.0.1", "198.19.0.2")
	check(unix.Reboot(unix.LINUX_REBOOT_CMD_RESTART))
}

func boot() {
	for folder, kind := range map[string]string{"/proc": "proc", "/sys": "sysfs", "/dev": "devtmpfs", "/tmp": "tmpfs"} {
		check(os.MkdirAll(folder, 0o755))
		check(unix.Mount(kind, folder, kind, 0, ""))
	}
	for _, module := range get(filepath.Glob("/modules/*")) {
		check(unix.InitModule(get(os.ReadFile(module)), ""))
	}
	fmt.Println("Linux", host.Release())
	client, hub, server = get(lab.NewHost()), get(lab.NewHost()), get(lab.NewHost())
	for _, link := range get(netlink.LinkList()) {
		if mac := link.Attrs().HardwareAddr; len(mac) == 6 && mac[0] == 2 {
			host, name := []*lab.Host{client, hub, hub, server}[mac[5]], []string{"eth0", "lan", "wan", "eth0"}[mac[5]]
			// No merged or oversized packets, so that both queues count the same thing.
			check(netdev.SetOffloads(link.Attrs().Index, []string{"rx-gro"}, false))
			check(netlink.LinkSetName(link, fmt.Sprint("nic", mac[5])))
			check(netlink.LinkSetNsFd(link, int(host.Namespace)))
			link = get(host.LinkByName(fmt.Sprint("nic", mac[5])))
			check(host.LinkSetName(link, name))
			check(host.LinkSetUp(link))
		}
	}
}

func address(h *lab.Host, device, prefix, gateway string) {
	check(h.AddrAdd(get(h.LinkByName(device)), get(netlink.ParseAddr(prefix))))
	if gateway != "" {
		check(h.RouteAdd(&netlink.Route{Gw: net.ParseIP(gateway)}))
	}
}

// tally counts bytes.
type tally struct{ atomic.Int64 }

func (t *tally) Write(b []byte) (int, error) { t.Add(int64(len(b))); return len(b), nil }

// load starts Reno flows, which end after at most two minutes.
func load(from, to *lab.Host, address string, flows int) (received *tally, stop func()) {
	listener, received := get(to.Listen(0)), new(tally)
	target := netip.AddrPortFrom(netip.MustParseAddr(address), netip.MustParseAddrPort(listener.Addr().String()).Port())
	conns := []io.Closer{listener}
	for range flows {
		sender := get(from.Dial(ctx, "tcp", target, func(fd int) error {
			check(unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1}))
			return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "reno")
		}))
		receiver := get(listener.Accept())
		check(sender.SetDeadline(time.Now().Add(2 * time.Minute)))
		conns = append(conns, sender, receiver)
		// Both end with an error when they are stopped.
		defer func() {
			go func() { _, _ = io.Copy(sender, get(os.Open("/dev/zero"))) }()
			go func() { _, _ = io.Copy(received, receiver) }()
		}()
	}
	return received, func() {
		for _, conn := range conns {
			check(conn.Close())
		}
	}
}

func cross(mode, near, far string) {
	router := get(hub.StartRouter(ctx, "/router", "", "lan", "wan", "--mode", mode, "--io", "xdp", "--rate", "8mbit"))
	time.Sleep(3 * time.Second) // changing its offloads resets e1000
	there, stopThere := load(client, server, far, 1)
	back, stopBack := load(server, client, near, 1)
	for deadline := time.Now().Add(time.Minute); min(there.Load(), back.Load()) < 2e6 && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond)
	}
	stopThere()
	stopBack()
	s := get(router.Status())
	check(router.Stop())
	if lan, wan := s.Ports[0], s.Ports[1]; min(there.Load(), back.Load()) >= 2e6 && min(lan.TxBytes, wan.TxBytes) >= 2e6 && s.Unaccounted() == 0 {
		fmt.Printf("%s: TCP crossed both ways over %s and %s\n", mode, lan.IO, wan.IO)
	} else {
		fmt.Print(router.Output(), s.Table())
	}
}

func tc(line string) string {
	p := get(hub.Launch(exec.Command("/sbin/tc", strings.Fields(line)...)))
	check(p.Result())
	return p.Output()
}

// compareRED puts the same load through each RED. Linux counts bytes, so its
// thresholds are ours in full-sized frames; its burst makes the weight 2^-9.
//
// Under tbf, Linux's red never learns that it is idle. If slow start took its
// average far past max, every flow would stall, so the limit is kept low.
func compareRED() {
	measure := func(name string, queue func() float64) {
		time.Sleep(3 * time.Second)
		received, stop := load(client, server, "198.18.2.2", 8)
		defer stop()
		time.Sleep(10 * time.Second)
		var sum, samples float64
		before, start := received.Load(), time.Now()
		for ; time.Since(start) < 25*time.Second; time.Sleep(200 * time.Millisecond) {
			sum, samples = sum+queue(), samples+1
		}
		fmt.Printf("%s red: %.1f packets, %.3f Mbit/s\n", name, sum/samples, float64(received.Load()-before)*8/time.Since(start).Seconds()/1e6)
	}
	router := get(hub.StartRouter(ctx, "/router", `[[port]]
		name = "lan"
		[[port]]
		name = "wan"
		rate = "5mbit"
		aqm = "red"
		min_th = 30
		max_th = 90
		limit = 100
		weight = 0.001953125`, "--io", "xdp"))
	measure("weir", func() float64 { return float64(get(router.Status()).Ports[1].QueuePackets) })
	check(router.Stop())

	tc("qdisc add dev wan root handle 1: tbf rate 5mbit burst 6056 limit 151400")
	tc("qdisc add dev wan parent 1:1 handle 2: red limit 151400 min 45420 max 136260 avpkt 1514 burst 160 probability 0.1 bandwidth 5mbit")
	fmt.Print(tc("-d qdisc show dev wan"))
	wan := get(hub.LinkByName("wan"))
	measure("linux", func() float64 { return float64(get(hub.QdiscList(wan))[0].Attrs().Statistics.Queue.Qlen) })
	tc("qdisc del dev wan root")
}
