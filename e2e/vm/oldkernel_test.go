//go:build vm

package vm

import (
	"math"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/spec"
)

// oldMachine has Linux 6.1, a driver with only copy mode, and one without native XDP.
var oldMachine = machine{kernel: linux61, ports: []nic{plainVirtio, e1000}}

func TestLinux61(t *testing.T) {
	oldMachine.run(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			newNetwork(t, mode).start("lan wan --io xdp "+rate).usesIO("xdp-copy", "xdp-generic").holdsRate()
		})
	})
}

// Debian has no Linux 5.15, which is the oldest that Weir supports, so this is the next below it.
// It has no owned nftables tables, which route mode needs, and it charges even root for BPF maps.
func TestBridgeOnLinux510(t *testing.T) {
	machine{kernel: linux510, ports: oldMachine.ports}.run(t, func(t *testing.T) {
		must(t, unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY}))
		newNetwork(t, spec.Bridge).start("lan wan --io xdp "+rate).usesIO("xdp-copy", "xdp-generic").holdsRate()
	})
}

// This kernel does not say how far it has got when the device drops a packet. A veth
// drops those that are too long for its peer.
func TestDeviceDropsAreCountedOnLinux61(t *testing.T) {
	oldMachine.run(t, func(t *testing.T) {
		n := wired(t, spec.Bridge)
		n.hub.run("ip link add name veth type veth peer name peer mtu 500")
		must(t, n.hub.LinkSetNsFd(n.hub.link("peer"), int(n.server.Namespace)))
		n.address("eth0", "lan", "veth", "peer")
		n.start("lan veth --io xdp").usesIO("xdp-copy", "xdp-copy")
		const tooLong = 20
		must(t, n.router.Signal(syscall.SIGSTOP)) // so that they leave in one batch
		n.flood(tooLong, 1000)
		time.Sleep(100 * time.Millisecond)
		must(t, n.router.Signal(syscall.SIGCONT))
		time.Sleep(time.Second)
		if dropped := n.status().Ports[1].Drops.Device; dropped != tooLong {
			t.Errorf("%d of %d drops were counted", dropped, tooLong)
		}
	})
}

// The same load goes through each RED. Linux counts bytes, so its thresholds
// are ours in full-sized frames; its burst makes the weight 2^-9.
//
// Under tbf, Linux's red never learns that it is idle. If slow start took its
// average far past max, every flow would stall, so the limit is kept low.
func TestREDAgreesWithLinux(t *testing.T) {
	oldMachine.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route)
		n.hub.run("ethtool -K lan gro off") // so that both queues count the same thing
		measure := func(name string, queue func() float64) (packets, mbit float64) {
			eventually(t, 20*time.Second, "the server answers", n.answers)
			l := n.startLoad(n.client, n.server, 8, largeBuffer)
			defer l.stop()
			time.Sleep(10 * time.Second)
			const samples = 125
			for range samples {
				mbit += goodputs(200*time.Millisecond, l)[0] / samples
				packets += queue() / samples
			}
			t.Logf("%s: %.1f packets, %.3f Mbit/s", name, packets, mbit)
			return packets, mbit
		}
		n.startFile(`[[port]]
			name = "lan"
			[[port]]
			name = "wan"
			rate = "5mbit"
			aqm = "red"
			min_th = 30
			max_th = 90
			limit = 100
			weight = 0.001953125`, "--io xdp")
		ourQueue, ourMbit := measure("Weir", func() float64 { return float64(n.status().Ports[1].QueuePackets) })
		n.stop()

		n.hub.run("tc qdisc add dev wan root handle 1: tbf rate 5mbit burst 6056 limit 151400")
		n.hub.run("tc qdisc add dev wan parent 1:1 handle 2: red limit 151400 min 45420 max 136260 avpkt 1514 burst 160 probability 0.1 bandwidth 5mbit")
		shown := n.hub.run("tc -d qdisc show dev wan")
		if !strings.Contains(shown, "ewma 9") {
			t.Fatalf("Linux's weight is not 2^-9:\n%s", shown)
		}
		wan := n.hub.link("wan")
		queue, mbit := measure("Linux", func() float64 {
			qdiscs, err := n.hub.QdiscList(wan)
			must(t, err)
			return float64(qdiscs[0].Attrs().Statistics.Queue.Qlen)
		})
		if mbit == 0 || math.Abs(ourQueue/queue-1) > 0.15 || math.Abs(ourMbit/mbit-1) > 0.15 {
			t.Error("the mean queues and throughputs are not within 15%")
		}
	})
}
