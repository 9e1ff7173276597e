//go:build vm

package vm

import (
	"math"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/spec"
	"github.com/weir-router/weir/status"
)

var lineMachine = machine{ports: []nic{virtio, virtio}}

// behindAModem returns a gateway with NAT. Its line carries 10 Mbit/s down and 2 up, behind
// queues of 300 ms, to a server that is 10 ms away.
func behindAModem(t *testing.T) *network {
	n := newNetwork(t, spec.Route).masquerade()
	modem, server := n.server, newNode(t)
	must(t, lab.Veth{}.Connect(
		lab.End{Host: modem.Host, Name: "up", Addresses: []netip.Prefix{netip.MustParsePrefix("198.18.9.1/24")}}, lab.End{Host: server.Host, Name: "eth0"}))
	server.raise("eth0", "198.18.9.2/24", "198.18.9.1")
	must(t, modem.Sysctl("ipv4/ip_forward", "1"))
	n.hub.run("ip route add default via 198.18.2.2")
	modem.run("tc qdisc add dev eth0 root tbf rate 10mbit burst 3k latency 300ms")
	modem.run("tc qdisc add dev up root tbf rate 2mbit burst 3k latency 300ms")
	server.run("tc qdisc add dev eth0 root netem delay %dms limit 10000", pathDelayMs)
	server.run("ip link set dev eth0 gso_max_segs 1")
	for _, h := range []*node{n.client, modem} {
		h.run("ethtool -K eth0 gro off tso off gso off")
	}
	n.hub.run("ethtool -K lan gro off")
	n.hub.run("ethtool -K wan gro off")
	n.server = server
	eventually(t, 20*time.Second, "the server answers", n.answers)
	return n
}

// shapeWithCake shapes the line as sqm-scripts does, and returns what undoes that.
func (n *network) shapeWithCake(download, upload string) (undo func()) {
	n.hub.run("ip link add ifb9 up type ifb")
	n.hub.run("tc qdisc add dev ifb9 root cake bandwidth %s besteffort nat dual-dsthost ingress", download)
	n.hub.run("tc qdisc add dev wan root cake bandwidth %s nat dual-srchost", upload)
	n.hub.run("tc qdisc add dev wan ingress")
	n.hub.run("tc filter add dev wan ingress u32 match u32 0 0 action mirred egress redirect dev ifb9")
	return func() {
		n.hub.run("tc qdisc del dev wan ingress")
		n.hub.run("tc qdisc del dev wan root")
		n.hub.run("ip link del ifb9")
	}
}

// downloads starts flows from the server to a host, which makes the calls.
func (n *network) downloads(host *node, flows int) *load {
	return (&network{t: n.t, client: host}).startLoad(n.server, host, flows, largeBuffer)
}

// underLoad returns the loads' goodputs and the client's median round trip once they have settled, and stops them.
func (n *network) underLoad(name string, loads ...*load) (mbit []float64, ms float64) {
	const over = 5 * time.Second
	time.Sleep(5 * time.Second)
	ping := n.client.launch("ping -i 0.047 -w %.0f %v", over.Seconds(), n.server.address)
	mbit = goodputs(over, loads...)
	must(n.t, ping.Result())
	for _, l := range loads {
		l.stop()
	}
	time.Sleep(time.Second)
	ms = medianPing(n.t, ping.Output())
	n.t.Logf("%s: %.2f Mbit/s, and a round trip of %.1f ms", name, mbit, ms)
	return mbit, ms
}

// bothWays loads the line with four flows in each direction.
func (n *network) bothWays(name string) (mbit []float64, ms float64) {
	return n.underLoad(name, n.downloads(n.client, 4), n.startLoad(n.client, n.server, 4, largeBuffer))
}

func TestOneCommandShapesALine(t *testing.T) {
	lineMachine.run(t, func(t *testing.T) {
		n := behindAModem(t)
		if _, ms := n.bothWays("no shaper"); ms < 100 {
			t.Error("the modem's queue does not fill, so this tests nothing")
		}
		undo := n.shapeWithCake("9500kbit", "1900kbit")
		linux, linuxMs := n.bothWays("Linux")
		undo()
		n.start("lan wan --wan wan --download 9500kbit --upload 1900kbit")
		for _, algorithm := range []string{"", "cake"} {
			must(t, n.router.Set("", "aqm="+algorithm))
			if ours, ms := n.bothWays("Weir " + algorithm); ms > linuxMs+8 || ours[0] < 0.9*linux[0] || ours[1] < 0.9*linux[1] {
				t.Error("Weir is over 8 ms or 10% worse than Linux's cake")
			}
		}
	})
}

// This kernel has no tcx, so the programs are filters. The LAN is not named as a port.
func TestALineOnLinux61(t *testing.T) {
	oldMachine.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route)
		n.hub.run("ip link add idle up type veth peer name peer")
		n.hub.run("ip link set dev peer up")
		t.Cleanup(func() { n.hub.run("ip link del idle") })
		n.start("idle wan --wan wan --download 4mbit --upload 4mbit").translateOn("wan").sharesTheLine()
	})
}

func TestManyDownloadsLeaveTheModemsQueueEmpty(t *testing.T) {
	lineMachine.run(t, func(t *testing.T) {
		n := behindAModem(t)
		many := func(name string) ([]float64, float64) {
			l := n.downloads(n.client, 32)
			time.Sleep(10 * time.Second) // their slow starts fill the modem's queue
			return n.underLoad(name, l)
		}
		undo := n.shapeWithCake("9mbit", "1900kbit")
		linux, _ := many("Linux")
		undo()
		n.start("lan wan --wan wan --download 9mbit --upload 1900kbit")
		ours, ms := many("Weir")
		if ms >= 30 || ours[0] < 0.9*linux[0] {
			t.Error("the round trip is 30 ms or more, or the goodput over 10% below Linux's")
		}
		must(t, n.router.Set("download", "ingress=false"))
		if _, uncharged := many("Weir, not charging its drops"); uncharged < ms+5 {
			t.Error("the charge makes no difference, so this tests nothing")
		}
	})
}

func TestHostsShareADownloadEquallyWhateverItsMarks(t *testing.T) {
	lineMachine.run(t, func(t *testing.T) {
		n := behindAModem(t)
		second := n.neighbour("198.18.1.3/24")
		// The second host's calls are told by their port.
		must(t, second.Sysctl("ipv4/ip_local_port_range", "2000 2999"))
		n.server.run("nft add table ip m ; add chain ip m out { type filter hook output priority 0 ; } ; add rule ip m out tcp dport 2000-2999 ip dscp set cs1")
		n.start("lan wan --wan wan --download 9mbit --upload 1900kbit")
		for _, algorithm := range []string{"", "cake"} {
			must(t, n.router.Set("", "aqm="+algorithm))
			mbit, _ := n.underLoad("four flows, one marked CS1, and two to the machine "+algorithm, n.downloads(n.client, 4), n.downloads(second, 1), n.downloads(n.hub, 2))
			total := mbit[0] + mbit[1] + mbit[2]
			for _, got := range mbit {
				if math.Abs(3*got/total-1) > 0.15 || total < 7 || total > 9 {
					t.Errorf("a host got %.2f of %.2f Mbit/s", got, total)
				}
			}
		}
	})
}

func TestFlowsInWireGuardStayApart(t *testing.T) {
	lineMachine.run(t, func(t *testing.T) {
		n := behindAModem(t)
		hubKey, serverKey := n.hub.wireGuard(), n.server.wireGuard()
		n.hub.run("wg set wg0 peer %s allowed-ips 198.18.0.0/15 endpoint 198.18.9.2:51820", serverKey)
		n.server.run("wg set wg0 peer %s allowed-ips 198.18.0.0/15", hubKey)
		n.hub.raise("wg0", "198.18.3.1/24", "")
		n.server.raise("wg0", "198.18.3.2/24", "")
		n.server.run("ip route add 198.18.1.0/24 dev wg0")
		eventually(t, 20*time.Second, "the server answers", n.answers)
		undo := n.shapeWithCake("9500kbit", "1900kbit")
		linux, linuxMs := n.underLoad("Linux", n.startLoad(n.client, n.server, 4, largeBuffer))
		undo()
		n.start("lan wan --wan wan --download 9500kbit --upload 1900kbit")
		if ours, ms := n.underLoad("Weir", n.startLoad(n.client, n.server, 4, largeBuffer)); ms > linuxMs+5 || ours[0] < 0.9*linux[0] {
			t.Error("Weir is over 5 ms or 10% worse than Linux's cake")
		}
		if mbit, _ := n.underLoad("Weir, downloading", n.downloads(n.client, 2)); mbit[0] < 7 {
			t.Error("the tunnel's download is slow, as if it were charged twice")
		}
	})
}

// translateOn makes the hub masquerade what leaves by a device.
func (n *network) translateOn(device string) *network {
	n.hub.run("nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname %s masquerade", device)
	time.Sleep(time.Second)
	return n
}

// sharesTheLine checks that a host and the machine itself have equal parts of a download of 4 Mbit/s,
// and two hosts of the upload.
func (n *network) sharesTheLine() {
	mbit, _ := n.underLoad("down", n.downloads(n.client, 4), n.downloads(n.hub, 1))
	if total := mbit[0] + mbit[1]; total > 4 || total < 3.2 || math.Abs(mbit[0]-mbit[1]) > 0.2*total {
		n.t.Error("the two do not have equal parts of the line")
	}
	second := n.neighbour("198.18.1.3/24")
	mbit, _ = n.underLoad("up", n.startLoad(n.client, n.server, 4, largeBuffer), n.startLoad(second, n.server, 1, largeBuffer))
	if total := mbit[0] + mbit[1]; total > 4 || total < 3.2 || math.Abs(mbit[0]-mbit[1]) > 0.2*total {
		n.t.Error("two hosts do not have equal parts of the upload")
	}
}

func (n *node) addVLAN(device, id string) string {
	n.raise(device, "", "")
	n.run("ip link add link %s name %[1]s.%s type vlan id %[2]s", device, id)
	n.t.Cleanup(func() { n.run("ip link del %s.%s", device, id) })
	return device + "." + id
}

func TestALineWithAVLANOrPPPoE(t *testing.T) {
	const flags = "lan wan --wan wan --download 4mbit --upload 4mbit"
	lineMachine.run(t, func(t *testing.T) {
		for _, path := range []status.Path{status.FastPath, status.LinuxPath} {
			t.Run("VLAN on the "+string(path)+" path", func(t *testing.T) {
				n := wired(t, spec.Route)
				n.address("eth0", "lan", n.hub.addVLAN("wan", "20"), n.server.addVLAN("eth0", "20"))
				if n.start(flags); path == status.LinuxPath {
					n.translateOn("wan.20")
				}
				if n.sharesTheLine(); n.status().Path != path {
					t.Errorf("the path is %s", n.status().Path)
				}
			})
		}
		t.Run("PPPoE", func(t *testing.T) {
			n := newNetwork(t, spec.Route).start(flags)
			n.throughPPPoE()
			n.translateOn("ppp0").sharesTheLine()
		})
	})
}

// Both directions cross one interface, whose VLAN devices are the ports.
func TestSubscribersOnAStick(t *testing.T) {
	lineMachine.run(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := wired(t, mode)
			trunk := n.server
			n.client, n.server = newNode(t), newNode(t)
			trunk.raise("eth0", "", "")
			for id, h := range map[string]*node{"10": n.client, "20": n.server} {
				trunk.run("ip link add link eth0 name eth1 address 02:00:00:00:07:%s type vlan id %[1]s", id)
				must(t, trunk.LinkSetNsFd(trunk.link("eth1"), int(h.Namespace)))
				t.Cleanup(func() { h.run("ip link del eth1") })
			}
			n.address("eth1", n.hub.addVLAN("wan", "10"), n.hub.addVLAN("wan", "20"), "eth1")
			devices := t.TempDir() + "/ShapedDevices.csv"
			must(t, os.WriteFile(devices, []byte("Circuit ID,IPv4,Download Min Mbps,Upload Min Mbps,Download Max Mbps,Upload Max Mbps\nhome,198.18.1.2,1,1,4,2\n"), 0o600))
			n.start("wan.10 wan.20 --rate 20mbit --subscriber-port wan.10 --subscribers " + devices)
			down, _ := n.underLoad("down", n.downloads(n.client, 2))
			up, _ := n.underLoad("up", n.startLoad(n.client, n.server, 2, largeBuffer))
			if down[0] < 3.4 || down[0] > 4 || up[0] < 1.7 || up[0] > 2 {
				t.Error("that is not the plan of 4 and 2")
			}
		})
	})
}
