package e2e

import (
	"bytes"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
	"github.com/weir-router/weir/status"
)

const makeBridge = `link add br0 up type bridge
link set dev a master br0
link set dev b master br0
address add 198.18.1.99/24 dev br0`

func TestABridgeSitsOnALinuxBridge(t *testing.T) {
	t.Parallel()
	machine, everyone := netip.MustParseAddr("198.18.1.99"), net.HardwareAddr{255, 255, 255, 255, 255, 255}
	eachIO(t, func(t *testing.T, io string) {
		t.Parallel()
		n := bridged(t)
		ip(t, n.Hub, makeBridge)
		n.start(shaped(io, 20)...)
		transfer(t, n.a.Host, n.b.Host, n.b.IPv4, 200<<10)
		if n.status().Path != status.FastPath || n.forwarded() < 130 {
			t.Errorf("%d packets took the fast path", n.forwarded())
		}
		for _, leaf := range n.Leaves {
			transfer(t, leaf.Host, n.Hub, machine, 100<<10)
			transfer(t, n.Hub, leaf.Host, leaf.IPv4, 100<<10)
		}

		a, b, hub := openTap(t, n.a), openTap(t, n.b), openTapOn(t, n.Hub, "br0")
		discover := craft.Packet{FromMAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}, ToMAC: everyone, From: netip.IPv4Unspecified(), To: netip.MustParseAddr("255.255.255.255"), TTL: 9, FromPort: 68, ToPort: 67}
		offer := craft.Packet{FromMAC: discover.FromMAC, ToMAC: n.portMAC("br0"), From: n.a.IPv4, To: netip.MustParseAddr("198.18.1.50"), TTL: 9, FromPort: 67, ToPort: 68}
		across := craft.Packet{FromMAC: discover.FromMAC, ToMAC: net.HardwareAddr{2, 0, 0, 0, 0, 2}, From: n.a.IPv4, To: n.b.IPv4, TTL: 9}
		for _, p := range []*craft.Packet{&discover, &offer, &across} {
			p.Payload = make([]byte, 240) // or the padding would be trimmed on the way
		}
		own := discover
		own.FromMAC = n.portMAC("br0")
		a.send(t, discover.Bytes(), offer.Bytes(), across.Bytes())
		hub.send(t, own.Bytes())
		atA, atB, atHub := bytes.Join(a.take(), nil), bytes.Join(b.take(), nil), bytes.Join(hub.take(), nil)
		count := func(seen []byte, p craft.Packet) int { return bytes.Count(seen, p.Bytes()) }
		got := [...]int{count(atHub, discover), count(atB, discover), count(atHub, offer), count(atB, offer), count(atA, own), count(atB, own), count(atB, across)}
		if want := [...]int{1, 1, 1, 0, 1, 1, 1}; got != want {
			t.Errorf("copies of DHCP and other frames: %v, want %v", got, want)
		}

		s := n.startStream(1, 500, 100)
		n.enforce(byCommands("bridge f c", "nft add table bridge f ; add chain bridge f c { type filter hook forward priority 0 ; policy drop ; }", "nft delete table bridge f"), s)
		n.enforce(byCommands("`isolated` on a", "bridge link set dev a isolated on\nbridge link set dev b isolated on",
			"bridge link set dev a isolated off\nbridge link set dev b isolated off"), s)
		ip(t, n.Hub, "link add third master br0 type veth")
		n.awaitPath(status.LinuxPath)
		n.bulk(n.a.Host, n.b.IPv4)
		n.holds(t, 20)
		ip(t, n.Hub, "link del third")
		n.awaitPath(status.FastPath)

		killed := n.router
		n.router = nil
		must(t, killed.Kill())
		_ = killed.Stop() // it reports the signal
		run(t, n.a.Host, "ping -c 1 -w 60 %v", n.b.IPv4)
		run(t, n.a.Host, "ping -c 1 -w 60 %v", machine)
	})
}

func TestALinuxBridgeMadeLaterIsFollowed(t *testing.T) {
	t.Parallel()
	eachIO(t, func(t *testing.T, io string) {
		n := bridged(t).start("--io", io).warm()
		ip(t, n.Hub, makeBridge)
		eventually(t, patience, "the ports are attached again", func() bool { return strings.Count(n.router.Output(), "port attached") == 4 })
		// A change waits for the rest of the attaching, which status does not.
		run(t, n.Hub, "%s set --control %s b limit=4000", binary, n.router.Control)
		run(t, n.b.Host, "ping -c 1 -w 60 198.18.1.99")
		s := n.startWholeStream(1, 1000, 100)
		s.carries(t, 200).arrivesWhole(t)
	})
}
