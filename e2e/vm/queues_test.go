//go:build vm

package vm

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

// followTime is how long the router may take to follow a change to a NIC.
const followTime = 2 * time.Second

// Only igb has several queues here: QEMU gives virtio-net more than one only on a host's TAP.
var igbMachine = machine{ports: []nic{igb, igb}}

func (n *network) setQueues(queues int) *network {
	n.t.Helper()
	n.hub.run("ethtool -L lan combined %d", queues)
	n.hub.run("ethtool -L wan combined %d", queues)
	n.hub.awaitCarrier("lan", "wan") // that resets the NICs
	return n
}

// rssTable returns the queue of each entry of a port's RSS table.
func (n *network) rssTable(port string) (queues []string) {
	n.t.Helper()
	for _, row := range regexp.MustCompile(`(?m)^ *\d+:([ \d]+)$`).FindAllStringSubmatch(n.hub.run("ethtool -x %s", port), -1) {
		queues = append(queues, strings.Fields(row[1])...)
	}
	return queues
}

// spreadsOver checks how many queues the ports' RSS tables use.
func (n *network) spreadsOver(queues int) {
	n.t.Helper()
	for _, port := range []string{"lan", "wan"} {
		used := slices.Compact(slices.Sorted(slices.Values(n.rssTable(port))))
		if len(used) != queues {
			n.t.Errorf("%s spreads its flows over the queues %v, not over %d", port, used, queues)
		}
	}
}

// manyFlows are enough to reach every queue.
const manyFlows = 128

func TestSeveralQueues(t *testing.T) {
	igbMachine.run(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			for _, cpus := range []string{"1", "0-1"} {
				t.Run("cpus="+cpus, func(t *testing.T) {
					n := newNetwork(t, mode).setQueues(4).startZeroCopy(rate + " --cpus " + cpus)
					n.spreadsOver(4)
					n.carries(manyFlows, sizesUpTo(1500, 5))
					n.holdsRate()
				})
			}
		})
	})
}

func TestManyQueuesAreNarrowed(t *testing.T) {
	igbMachine.run(t, func(t *testing.T) {
		for workers, cpus := range map[int]string{1: "1", 2: "0-1"} {
			t.Run(fmt.Sprint("workers=", workers), func(t *testing.T) {
				n := newNetwork(t, spec.Route).setQueues(8)
				n.spreadsOver(8)
				before := n.rssTable("lan")
				n.startZeroCopy("--cpus " + cpus).spreadsOver(workers)
				if !strings.Contains(strings.ToLower(n.logged("lan")), "rss") {
					t.Error("the log does not say that the RSS table was changed")
				}
				n.hub.run("ethtool -X lan default") // as a reset does on ixgbe
				time.Sleep(followTime)
				n.spreadsOver(workers)
				n.carries(manyFlows, sizesUpTo(1500, 5))
				n.stop()
				if after := n.rssTable("lan"); !slices.Equal(after, before) {
					t.Errorf("the RSS table was %v, and is left as %v", before, after)
				}
			})
		}
	})
}

func TestMoreQueuesAreFollowed(t *testing.T) {
	igbMachine.run(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).setQueues(1).startZeroCopy(rate)
			for _, queues := range []int{4, 8} {
				before := n.logged("lan")
				n.setQueues(queues)
				time.Sleep(followTime)
				if !strings.Contains(strings.TrimPrefix(n.logged("lan"), before), "queues") {
					t.Errorf("the log says nothing of the change to %d queues", queues)
				}
				n.awaitPath()
				n.usesIO(zeroCopy, zeroCopy).carries(manyFlows, sizesUpTo(1500, 5))
			}
			n.holdsRate()
		})
	})
}
