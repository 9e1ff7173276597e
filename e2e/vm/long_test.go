//go:build vm

package vm

import (
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// cutByNIC returns how many long packets an igb has been given.
func (n *node) cutByNIC(device string) int {
	count, err := strconv.Atoi(regexp.MustCompile(`tx_tcp_seg_good: (\d+)`).FindStringSubmatch(n.run("ethtool -S %s", device))[1])
	must(n.t, err)
	return count
}

// carriesLongPackets starts a router with NAT, and checks that TCP arrives intact and at its rate, each way in turn.
func (n *network) carriesLongPackets() {
	const rateMbit = 100
	t := n.t
	n.start("lan wan --rate 100mbit").usesIO("packet", "packet")
	if !strings.Contains(n.hub.run("ethtool -k wan"), "generic-receive-offload: on") {
		t.Error("GRO was turned off")
	}
	for device, ends := range map[string][2]*node{"wan": {n.client, n.server}, "lan": {n.server, n.client}} {
		l := n.startLoad(ends[0], ends[1], 2, largeBuffer)
		time.Sleep(500 * time.Millisecond) // for slow start
		mbit := goodputs(time.Second, l)[0]
		l.stop()
		p := n.towards(ends[1])
		t.Logf("out by %s: %.1f Mbit/s, in %d segments", device, mbit, p.TxPackets)
		if mbit < 0.9*rateMbit || mbit > rateMbit || p.Drops.Device+p.Missed > 0 {
			t.Errorf("that is not from 90%% to 100%% of the rate, or the port lost packets: %+v", p)
		}
		if strings.Contains(n.hub.run("ethtool -i %s", device), "igb") {
			long := n.hub.cutByNIC(device)
			if t.Logf("the NIC cut %d long packets", long); long < 100 {
				t.Error("that is too few")
			}
		}
	}
}

// QEMU's igb has TSO. Its virtio has none on these wires, so there the router must cut.
func TestLongPacketsThroughNAT(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) { newNetwork(t, spec.Route).masquerade().carriesLongPackets() })
}

func TestTaggedLongPackets(t *testing.T) {
	igbMachine.run(t, func(t *testing.T) {
		n := wired(t, spec.Route)
		n.address("eth0", "lan", n.hub.addVLAN("wan", "20"), n.server.addVLAN("eth0", "20"))
		n.hub.run("nft add table ip n ; add chain ip n out { type nat hook postrouting priority 100 ; } ; add rule ip n out oifname wan.20 masquerade")
		n.carriesLongPackets()
	})
}
