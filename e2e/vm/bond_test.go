//go:build vm

package vm

import (
	"testing"

	"github.com/weir-router/weir/spec"
)

// bond joins devices into bond0, which spreads flows over all of them.
func (n *node) bond(devices ...string) {
	n.t.Helper()
	n.run("ip link add bond0 type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100")
	n.t.Cleanup(func() { n.run("ip link del bond0") })
	for _, device := range devices {
		n.run("ip link set %s master bond0", device)
	}
}

func TestBondAsAPort(t *testing.T) {
	machine{ports: []nic{igb, igb, igb}}.run(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			for io, used := range map[string]string{"auto": "packet", "xdp": "xdp-generic"} {
				t.Run(io, func(t *testing.T) {
					n := wired(t, mode)
					n.hub.bond("wan", "wan2")
					n.server.bond("eth0", "eth1")
					n.address("eth0", "lan", "bond0", "bond0")
					n.start("lan bond0 --io "+io+" "+rate).usesIO(zeroCopy, used).holdsRate()
					n.carries(manyFlows, sizesUpTo(1500, 5))
				})
			}
		})
	})
}
