package netdev

import (
	"errors"
	"strings"
	"testing"

	"github.com/safchain/ethtool"

	"github.com/weir-router/weir/internal/nettest/nstest"
)

func probe(t *testing.T, name string) Device {
	t.Helper()
	d, err := Probe(name)
	nstest.Must(t, err)
	return d
}

func TestProbe(t *testing.T) {
	nstest.Enter(t, "ip link add name a up mtu 1400 numrxqueues 3 type veth peer name b\nip link add name on link a type macvlan")
	a, on := probe(t, "a"), probe(t, "on")
	if a.Queues != 3 || a.MTU != 1400 || !a.Up || a.Carrier || a.Parent != 0 || a.Stacked() || a.Hardware() || !a.Virtual() {
		t.Errorf("a veth whose peer is down: %+v", a)
	}
	if on.Parent != a.Index || !on.Stacked() {
		t.Errorf("a macvlan: %+v", on)
	}
	if nstest.Run(t, "ip link set dev b up"); !probe(t, "a").Carrier {
		t.Error("no carrier")
	}
	if _, err := Probe("c"); !errors.Is(err, ErrNoDevice) {
		t.Errorf("a name that nothing has: %v", err)
	}
}

func TestQueuesAreCountedWithoutChannels(t *testing.T) {
	nstest.Enter(t, "ip link add name a numrxqueues 8 numtxqueues 8 type veth peer name b\nethtool -L a rx 2")
	a := probe(t, "a")
	a.Queues = 8 // as allocated
	if a.countQueues(ethtool.Channels{}); a.Queues != 2 {
		t.Errorf("%d queues are taken to be in use, and 2 are", a.Queues)
	}
}

func TestNoModesUnderLROProveNothing(t *testing.T) {
	for _, c := range []struct {
		modes    XDPModes
		offloads []string
		hidden   bool
	}{
		{XDPModes{}, []string{"rx-gro", "rx-lro"}, true},
		{XDPModes{}, []string{"rx-gro-hw"}, true},
		{XDPModes{}, []string{"rx-gro"}, false},
		{XDPModes{Native: true}, []string{"rx-lro"}, false},
	} {
		if c.modes.maybeHiddenBy(c.offloads) != c.hidden {
			t.Errorf("%+v does not hold", c)
		}
	}
}

func TestBridges(t *testing.T) {
	nstest.Enter(t, nstest.Veth+"ip link add br0 up type bridge\nip link set dev a master br0")
	look := func() (links Links, ports []Device) {
		links, err := ListLinks()
		nstest.Must(t, err)
		return links, []Device{probe(t, "a"), probe(t, "b")}
	}
	links, ports := look()
	if _, shared := links.SharedBridge(ports); shared || !strings.Contains(links.CheckMaster(ports[0], false).Error(), "bridge br0") {
		t.Error("one member counts as both, or is not refused")
	}
	nstest.Run(t, "ip link set dev b master br0")
	links, ports = look()
	if bridge, shared := links.SharedBridge(ports); !shared || bridge.Name != "br0" || links.CheckMaster(ports[0], true) != nil {
		t.Error("two members are not found on their bridge, or are refused")
	}
}

func TestInterruptDeferralIsPutBack(t *testing.T) {
	nstest.Enter(t, nstest.Veth)
	a := probe(t, "a")
	folder, err := a.Sysfs()
	nstest.Must(t, err)
	defer folder.Close()
	values := func() string { return folder.Read("napi_defer_hard_irqs") + " " + folder.Read("gro_flush_timeout") }
	nstest.Must(t, folder.Write("gro_flush_timeout", "5"))
	undo, err := a.DeferInterrupts()
	nstest.Must(t, err)
	during := values()
	if again, err := a.DeferInterrupts(); again != nil || err != nil {
		t.Error("values that were there already were replaced")
	}
	if nstest.Must(t, undo()); during != "2 100000" || values() != "0 5" {
		t.Errorf("%q, and then %q", during, values())
	}
}
