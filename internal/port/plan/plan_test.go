package plan

import (
	"strings"
	"testing"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

// No interface has this index, so the driver's XDP modes are not known.
const noIndex = 1 << 30

func nic(driver string, queues int) netdev.Device {
	return netdev.Device{Link: netdev.Link{Name: "eth0", Index: noIndex, Kind: "device", MTU: 1500}, Driver: driver, Queues: queues}
}

func TestIGCIsNotGivenZeroCopyWhereItCannotTransmit(t *testing.T) {
	for _, c := range []struct {
		release, driver string
		queues          int
		want            afxdp.Mode
	}{
		{"5.15.0-91-generic", "igc", 1, afxdp.Copy},
		{"6.18.2", "igc", 2, afxdp.Copy},
		{"7.1-rc3", "igc", 2, afxdp.Copy},
		{"unknown", "igc", 2, afxdp.Copy},
		{"6.1.0", "igc", 3, afxdp.ZeroCopy},
		{"7.2.0", "igc", 1, afxdp.ZeroCopy},
		{"7.10.0", "igc", 2, afxdp.ZeroCopy},
		{"8.0.0", "igc", 2, afxdp.ZeroCopy},
		{"6.18.2", "igb", 2, afxdp.ZeroCopy},
	} {
		p := under(c.release, nic(c.driver, c.queues), spec.Router{IO: spec.XDP}, port.Routed, false)
		if p.Options.Mode != c.want || strings.Contains(p.Why, "ethtool -L eth0 combined 4") != (c.want == afxdp.Copy) {
			t.Errorf("%+v: %v, because %q", c, p.Options.Mode, p.Why)
		}
	}
}

func TestHyperVsNICNeverGetsNativeXDP(t *testing.T) {
	if p := For(nic("hv_netvsc", 4), spec.Router{IO: spec.AutoIO}, port.Routed, false); p.XDP {
		t.Errorf("by default it gets %v", p.Options.Mode)
	}
	for _, io := range []spec.IO{spec.XDP, spec.XDPCopy} {
		if o := For(nic("hv_netvsc", 4), spec.Router{IO: io}, port.Routed, false).Options; o.Mode != afxdp.Generic || o.BusyPoll || !o.Virtual {
			t.Errorf("with %s it gets %+v", io, o)
		}
	}
}

func TestAWorkerThatNeverSpinsKeepsItsInterrupts(t *testing.T) {
	if For(nic("ice", 1), spec.Router{IO: spec.XDP, Poll: spec.Sleep}, port.Routed, false).Options.BusyPoll {
		t.Error("the port is busy polled")
	}
}

func TestPlans(t *testing.T) {
	device := func(kind string, mtu, queues int) netdev.Device {
		return netdev.Device{Link: netdev.Link{Index: noIndex, Kind: kind, MTU: mtu}, Queues: queues}
	}
	type outcome struct {
		mode            afxdp.Mode
		queues, copying int
		slot            int
		busyPoll        bool
	}
	for name, c := range map[string]struct {
		device  netdev.Device
		io      spec.IO
		workers int
		want    outcome
	}{
		"NIC":               {device("device", 1500, 4), spec.XDP, 1, outcome{afxdp.ZeroCopy, 4, 0, 4096, true}},
		"NIC of 64 queues":  {device("device", 1500, 64), spec.XDP, 2, outcome{afxdp.ZeroCopy, 2, 62, 4096, true}},
		"a queue a worker":  {device("device", 1500, 8), spec.XDP, 8, outcome{afxdp.ZeroCopy, 8, 0, 4096, true}},
		"copy mode by wish": {device("device", 1500, 1), spec.XDPCopy, 1, outcome{afxdp.Copy, 1, 0, 2048, true}},
		"jumbo frames":      {device("device", 9000, 1), spec.XDP, 1, outcome{afxdp.Copy, 1, 0, 16384, true}},
		"veth":              {device("veth", 1500, 1), spec.XDP, 1, outcome{afxdp.Copy, 1, 0, 2048, false}},
		"bond":              {device("bond", 1500, 16), spec.XDP, 1, outcome{afxdp.Generic, 1, 15, 2048, false}},
	} {
		p := For(c.device, spec.Router{IO: c.io, CPUs: make([]int, c.workers)}, port.Routed, false)
		o := p.Options
		if got := (outcome{o.Mode, o.Queues, o.CopyingQueues, o.SlotSize(), o.BusyPoll}); !p.XDP || got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
	if p := For(device("bond", 1500, 16), spec.Router{IO: spec.AutoIO}, port.Routed, false); p.XDP || p.Why == "" {
		t.Errorf("a bond is planned as %+v", p)
	}
}

func TestAutoSuitsTheDeviceAndThePath(t *testing.T) {
	veth := netdev.Device{Link: netdev.Link{Index: noIndex, Kind: "veth", MTU: 1500}, Driver: "veth", Queues: 1}
	for _, c := range []struct {
		release            string
		device             netdev.Device
		io                 spec.IO
		linuxForwards, xdp bool
	}{
		{"6.2", nic("igb", 1), spec.AutoIO, false, true},
		{"6.2", nic("igb", 1), spec.AutoIO, true, false},
		{"6.2", nic("igb", 1), spec.XDP, true, true},
		{"6.2", veth, spec.AutoIO, false, false},
		{"6.2", veth, spec.XDP, false, true},
		{"6.1", veth, spec.AutoIO, false, true},
		{"6.1", veth, spec.AutoIO, true, false},
	} {
		p := under(c.release, c.device, spec.Router{IO: c.io}, port.Routed, c.linuxForwards)
		if wouldBe := p.XDP || p.Fallback; wouldBe != c.xdp || !p.XDP && p.Why == "" { // XDP may be barred to the test
			t.Errorf("%+v: XDP is %v, because %q", c, p.XDP, p.Why)
		}
	}
}
