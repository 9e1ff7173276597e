//go:build vm

package vm

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weir-router/weir/spec"
)

func (n *network) setMTU(mtu int) *network {
	n.t.Helper()
	for _, h := range []*node{n.client, n.server} {
		must(n.t, h.LinkSetMTU(h.link("eth0"), mtu))
	}
	for _, port := range []string{"lan", "wan"} {
		must(n.t, n.hub.LinkSetMTU(n.hub.link(port), mtu))
	}
	return n
}

// igb rounds its buffers down to whole kilobytes, so the MTUs are around those.
func TestOtherMTUs(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		for _, mtu := range []int{1000, 1020, 1700, 2040, 3000, 9000} {
			t.Run(fmt.Sprint(mtu), func(t *testing.T) {
				n := newNetwork(t, spec.Route).setMTU(mtu).start("lan wan")
				t.Log(n.status().Ports[0].IO)
				if mtu <= 3000 {
					n.usesIO(zeroCopy, zeroCopy)
				}
				n.carries(16, sizesUpTo(mtu, mtu/200))
			})
		}
	})
}

func TestMTUGrows(t *testing.T) {
	eachZeroCopyNIC(t, func(t *testing.T) {
		eachMode(t, func(t *testing.T, mode spec.Mode) {
			n := newNetwork(t, mode).setMTU(1000).startZeroCopy(rate)
			mtus := []int{1500, 3000}
			if strings.Contains(t.Name(), "igb") {
				mtus = mtus[:1] // under XDP it refuses an MTU that its present buffers cannot hold
			}
			for _, mtu := range mtus {
				n.setMTU(mtu)
				time.Sleep(followTime) // then it may be resetting the NICs
				n.awaitPath()
				n.usesIO(zeroCopy, zeroCopy).carries(16, sizesUpTo(mtu, 13))
			}
			n.holdsRate()
		})
	})
}
