package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/weir-router/weir/internal/nettest/craft"
)

// startWithout starts a router that lacks some capabilities.
func (n *network) startWithout(capabilities string, flags ...string) {
	n.t.Helper()
	needTools(n.t, "setpriv")
	// A child writes it, since a file that is open for writing here when another test forks could not be run.
	wrapper, script := n.t.TempDir()+"/router", fmt.Sprintf("#!/bin/sh\nexec setpriv --bounding-set=%s %s \"$@\"", capabilities, binary)
	must(n.t, launch(n.t, n.Hub, "sh", "-c", `echo "$0" > "$1" && chmod +x "$1"`, script, wrapper).Result())
	router, err := n.Hub.StartRouter(n.t.Context(), wrapper, "", append([]string{"a", "b", "--mode", string(n.mode)}, flags...)...)
	must(n.t, err)
	n.router = router
	n.t.Cleanup(func() {
		if n.router == router {
			n.stop()
		}
	})
}

// The capabilities that a router lacks as the packaged service, and in a container.
const asTheService, withoutBPF = "-sys_admin,-perfmon", "-sys_admin,-perfmon,-bpf"

func TestATranslatedPacketIsNotTheMachinesOwn(t *testing.T) {
	t.Parallel()
	for _, lacks := range []string{asTheService, withoutBPF} {
		t.Run(lacks, func(t *testing.T) {
			t.Parallel()
			n := routed4(t)
			ip(t, n.Hub, "neigh add 198.18.2.11 lladdr 02:00:00:00:00:01 dev b")
			run(t, n.Hub, masquerade)
			n.startWithout(lacks, "--rate", "1kbit", "--aqm", "droptail", "--limit", "1")
			// The link takes eight seconds for each. Control traffic would wait in a queue of its own, and not overflow.
			p := craft.Packet{FromMAC: []byte{2, 0, 0, 0, 0, 1}, ToMAC: n.portMAC("a"), From: n.a.IPv4, To: netip.MustParseAddr("198.18.2.11"), TTL: 9, FromPort: 5000, ToPort: 3784, Payload: make([]byte, 1000)}
			openTap(t, n.a).send(t, slices.Repeat([][]byte{p.Bytes()}, 3)...)
			eventually(t, patience, "Linux has forwarded them", func() bool { return n.out().FromKernel == 3 })
			if out := n.out(); out.Drops.Overflow == 0 {
				t.Errorf("%d packets wait for a queue of one", out.Waiting())
			}
			must(t, n.router.Set("b", "rate=1gbit")) // so that it stops at once
		})
	}
}
