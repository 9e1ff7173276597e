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

// QEMU's igb has TSO. Its virtio has none on these wires, so there the router must cut.
func TestLongPacketsThroughNAT(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		const rateMbit = 100
		n := newNetwork(t, spec.Route).masquerade().start("lan wan --rate 100mbit").usesIO("packet", "packet")
		offloads := n.hub.run("ethtool -k wan")
		if !strings.Contains(offloads, "generic-receive-offload: on") {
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
	})
}
