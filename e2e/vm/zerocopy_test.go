//go:build vm

package vm

import (
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// TestZeroCopy is the short form, which CI runs.
func TestZeroCopy(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).startZeroCopy(rate)
			n.holdsRate()
			n.carries(16, sizesUpTo(1500, 1))
		})
	})
}

func TestCopyModeOnRequest(t *testing.T) {
	machine{ports: []nic{igb, virtio}}.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route).start("lan wan --io xdp-copy "+rate).usesIO("xdp-copy", "xdp-copy")
		n.holdsRate()
		n.carries(16, sizesUpTo(1500, 7))
	})
}

// A socket that shares another's UMEM must take its mode, so the order of the ports matters.
func TestUnlikePorts(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name     string
		ports    []nic
		lan, wan string
	}{
		{"igb-copy", []nic{igb, plainVirtio}, zeroCopy, "xdp-copy"},
		{"virtio-copy", []nic{virtio, plainVirtio}, zeroCopy, "xdp-copy"},
		{"igb-virtio", []nic{igb, virtio}, zeroCopy, zeroCopy},
	} {
		t.Run(c.name, func(t *testing.T) {
			machine{ports: c.ports}.run(t, func(t *testing.T) {
				n := newNetwork(t, spec.Route).start("lan wan "+rate).usesIO(c.lan, c.wan)
				n.holdsRate()
				n.stop()
				n.start("wan lan").usesIO(c.wan, c.lan).carries(16, sizesUpTo(1500, 7))
			})
		})
	}
}

// virtio-net announces zero-copy whether or not it can do it, so doctor cannot know.
func TestDoctorPromisesNoZeroCopy(t *testing.T) {
	machine{ports: []nic{plainVirtio, plainVirtio}}.run(t, func(t *testing.T) {
		n := newNetwork(t, spec.Route)
		report := n.hub.run("%s doctor lan wan", binary)
		line := regexp.MustCompile(`.*driver virtio_net.*`).FindString(report)
		t.Log(line)
		doubts := regexp.MustCompile(`\b(if|may|only|unless|needs|no|not)\b`)
		if line == "" || strings.Contains(line, "zero-copy") && !doubts.MatchString(line) {
			t.Errorf("doctor promises zero-copy, or does not name the driver:\n%s", report)
		}
		n.start("lan wan").usesIO("xdp-copy", "xdp-copy")
	})
}

// While the router is stopped, more arrives than its rings hold. The kernel drops
// the rest. QEMU's igb may also hold packets back, if it has one queue, and one that
// was only delayed must not count. With more queues, or in copy mode, it loses
// some and, unlike the real NIC, counts them nowhere.
func TestMissedCountsWhatWasLost(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		onIGB := strings.Contains(t.Name(), "igb")
		for _, io := range []string{"xdp", "xdp-copy"} {
			t.Run(io, func(t *testing.T) {
				n := newNetwork(t, spec.Bridge)
				if onIGB {
					n.setQueues(1)
				}
				n.start("lan wan --rx-ring 256 --io " + io)
				count := func() (sent, received, missed uint64) {
					lan := n.status().Ports[0]
					sent = n.client.link("eth0").Attrs().Statistics.TxPackets
					if onIGB && io == "xdp-copy" {
						sent = n.hub.link("lan").Attrs().Statistics.RxPackets // what QEMU gave the driver
					}
					return sent, lan.RxPackets, lan.Missed
				}
				time.Sleep(time.Second) // for what was sent while the NIC was reset
				sentBefore, receivedBefore, missedBefore := count()
				must(t, n.router.Signal(syscall.SIGSTOP))
				n.flood(3000, 32)
				must(t, n.router.Signal(syscall.SIGCONT))
				time.Sleep(2 * time.Second)
				sent, received, missed := count()
				sent, received, missed = sent-sentBefore, received-receivedBefore, missed-missedBefore
				t.Logf("sent %d, received %d, missed %d", sent, received, missed)
				if sent < 1000 || sent != received+missed {
					t.Error("the counts do not add up, or too little was sent to fill the rings")
				}
			})
		}
	})
}
