//go:build vm

package vm

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// The cases here are forwarded by Linux, and must be shaped all the same.

// overEachIO runs a case in a guest with igb, over zero-copy and over AF_PACKET.
// start starts the router.
func overEachIO(t *testing.T, test func(t *testing.T, start func(*network))) {
	igbMachine.run(t, func(t *testing.T) {
		for io, used := range map[string]string{"xdp": zeroCopy, "packet": "packet"} {
			t.Run(io, func(t *testing.T) {
				test(t, func(n *network) { n.start("lan wan --io "+io+" "+rate).usesIO(used, used) })
			})
		}
	})
}

func TestRoutingBetweenVLANs(t *testing.T) {
	overEachIO(t, func(t *testing.T, start func(*network)) {
		n := wired(t, spec.Route)
		n.address(n.client.addVLAN("eth0", "10"), n.hub.addVLAN("lan", "10"), n.hub.addVLAN("wan", "20"), n.server.addVLAN("eth0", "20"))
		start(n)
		n.holdsRate()
	})
}

// throughTunnel makes the server's end of a tunnel the address that tests use.
// The tunnel's ends are 198.18.3.1 on the hub and 198.18.3.2 on the server.
func (n *network) throughTunnel(device string) {
	n.t.Helper()
	n.hub.raise(device, "198.18.3.1/24", "")
	n.server.raise(device, "198.18.3.2/24", "")
	n.server.run("ip route add 198.18.1.0/24 dev %s", device)
	n.awaitPath()
}

// throughPPPoE makes a session between the hub and the server the way to it.
func (n *network) throughPPPoE() {
	t := n.t
	n.hub.run("modprobe pppoe")
	const pppd = "pppd plugin pppoe.so nic-%s pppoe-sess 1:%v %s nodetach noauth noccp noipv6 mtu 1492 mru 1492 lcp-echo-interval 1 lcp-echo-failure 3"
	ours := n.hub.launch(pppd, "wan", n.server.link("eth0").Attrs().HardwareAddr, "198.18.4.1:198.18.4.2")
	theirs := n.server.launch(pppd, "eth0", n.hub.link("wan").Attrs().HardwareAddr, "198.18.4.2:198.18.4.1")
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("pppd on the hub:\n%s\npppd on the server:\n%s", ours.Output(), theirs.Output())
		}
	})
	eventually(t, 30*time.Second, "the session comes up", func() bool {
		return strings.Contains(ours.Output(), "remote IP address") && strings.Contains(theirs.Output(), "remote IP address")
	})
	n.throughTunnel("ppp0")
}

// Both ends run pppd, which hangs up if its keep-alives wait in a full queue or are lost.
func TestOutByPPPoE(t *testing.T) {
	overEachIO(t, func(t *testing.T, start func(*network)) {
		n := newNetwork(t, spec.Route)
		start(n)
		n.throughPPPoE()
		n.holdsRate()
	})
}

// wireGuard adds the device wg0, and returns its public key.
func (n *node) wireGuard() string {
	n.t.Helper()
	private, file := n.run("wg genkey"), filepath.Join(n.t.TempDir(), "key")
	must(n.t, os.WriteFile(file, []byte(private), 0o600))
	n.run("ip link add wg0 type wireguard")
	n.run("wg set wg0 listen-port 51820 private-key %s", file)
	derive := exec.Command("wg", "pubkey")
	derive.Stdin = strings.NewReader(private)
	return output(n.t, derive)
}

func TestOutByWireGuard(t *testing.T) {
	overEachIO(t, func(t *testing.T, start func(*network)) {
		n := newNetwork(t, spec.Route)
		start(n)
		hubKey, serverKey := n.hub.wireGuard(), n.server.wireGuard()
		n.hub.run("wg set wg0 peer %s allowed-ips 198.18.0.0/15 endpoint 198.18.2.2:51820", serverKey)
		n.server.run("wg set wg0 peer %s allowed-ips 198.18.0.0/15", hubKey)
		n.throughTunnel("wg0")
		n.fills(n.client, n.server, 0.86) // headers take 8.4%
		n.fills(n.server, n.client, 0.9)
	})
}

// masquerade translates what leaves by wan. The server loses its route to the
// client, so it can answer only packets that were translated.
func (n *network) masquerade() *network {
	n.t.Helper()
	n.hub.run("nft add table ip nat ; add chain ip nat out { type nat hook postrouting priority 100 ; } ; add rule ip nat out oifname wan masquerade")
	n.server.run("ip route del default")
	return n
}

func TestMasquerade(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		newNetwork(t, spec.Route).masquerade().startZeroCopy(rate + " --io xdp").holdsRate()
	})
	t.Run("linux61", func(t *testing.T) {
		oldMachine.run(t, func(t *testing.T) {
			for _, io := range []string{"xdp", "packet"} {
				t.Run(io, func(t *testing.T) {
					n := newNetwork(t, spec.Route).masquerade().start("lan wan --io " + io + " " + rate)
					n.holdsRate()
					// This kernel has no tcx, so the redirect outlives the router and must let packets by.
					must(t, n.router.Kill())
					<-n.router.Exited
					eventually(t, 10*time.Second, "Linux forwards", n.answers)
					n.start("lan wan --io "+io+" "+rate).fills(n.client, n.server, 0.9)
				})
			}
		})
	})
}
