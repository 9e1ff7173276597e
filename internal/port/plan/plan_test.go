package plan

import (
	"testing"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/port"
	"github.com/weir-router/weir/internal/port/afxdp"
	"github.com/weir-router/weir/spec"
)

func TestPlans(t *testing.T) {
	// No interface has this index, so the driver's XDP modes are not known.
	device := func(kind string, mtu, queues int) netdev.Device {
		return netdev.Device{Link: netdev.Link{Index: 1 << 30, Kind: kind, MTU: mtu}, Queues: queues}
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
		p := For(c.device, spec.Router{IO: c.io, CPUs: make([]int, c.workers)}, port.Routed)
		o := p.Options
		if got := (outcome{o.Mode, o.Queues, o.CopyingQueues, o.SlotSize(), o.BusyPoll}); !p.XDP || got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
	if p := For(device("bond", 1500, 16), spec.Router{IO: spec.AutoIO}, port.Routed); p.XDP || p.Why == "" {
		t.Errorf("a bond is planned as %+v", p)
	}
}
