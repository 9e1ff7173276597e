//go:build vm

package vm

import (
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// busy starts TCP each way, and returns when both are under way.
func (n *network) busy() (stop func()) {
	n.t.Helper()
	there, back := n.startLoad(n.client, n.server, 2, largeBuffer), n.startLoad(n.server, n.client, 2, largeBuffer)
	eventually(n.t, 20*time.Second, "TCP flows each way", func() bool { return min(there.received.Load(), back.received.Load()) > 200e3 })
	return func() {
		there.stop()
		back.stop()
	}
}

func TestLinkFlap(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).startZeroCopy(rate)
			byCommand := func(port string, up bool) {
				n.hub.run("ip link set %s %s", port, map[bool]string{true: "up", false: "down"}[up])
			}
			for _, set := range []func(port string, up bool){setCable, byCommand} {
				stop := n.busy()
				set("wan", false)
				eventually(t, 5*time.Second, "the port is down", func() bool { return !n.status().Ports[1].Up })
				set("wan", true)
				eventually(t, 20*time.Second, "the port is up", func() bool { return n.status().Ports[1].Up })
				stop()
				n.awaitPath()
			}
			n.usesIO(zeroCopy, zeroCopy).holdsRate()
		})
	})
}

func TestKillAndRestart(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).startZeroCopy(rate)
			kill := func() {
				defer n.busy()()
				must(t, n.router.Kill())
				<-n.router.Exited
			}
			kill()
			n.startZeroCopy(rate).holdsRate() // at once, while the kernel still tears the sockets down
			kill()
			n.router = nil
			if mode == spec.Route {
				eventually(t, 10*time.Second, "Linux forwards", n.answers)
			}
		})
	})
}

// The router counts its frames as it exits, and fails if one is lost or was freed
// twice. Here it is stopped with frames in every queue, line and ring. It measures
// nothing, so this is where the driver and the worker run at the same moment.
func TestFramesComeBackAtExit(t *testing.T) {
	machine{realTime: true}.withEachZeroCopyNIC(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).startZeroCopy("--rate 8mbit --delay 20ms --aqm droptail --limit 50")
			n.busy()
			eventually(t, 20*time.Second, "packets wait, and some have been dropped", func() bool {
				wan := n.status().Ports[1]
				return wan.QueuePackets > 0 && wan.DelayedPackets > 0 && wan.Drops.Overflow > 0
			})
			n.stop()
		})
	})
}
