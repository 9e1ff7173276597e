package netdev

import (
	"fmt"
	"slices"
)

// SharedBridge returns the Linux bridge that all the devices belong to, if there is one.
func (links Links) SharedBridge(devices []Device) (Link, bool) {
	if len(devices) < 2 {
		return Link{}, false
	}
	master := links[devices[0].Master]
	return master, master.Kind == "bridge" && !slices.ContainsFunc(devices, func(d Device) bool { return d.Master != master.Index })
}

// CheckMaster refuses a port that belongs to another device, unless that is the
// Linux bridge that a router in bridge mode sits on.
func (links Links) CheckMaster(d Device, onBridge bool) error {
	if d.Master == 0 || onBridge {
		return nil
	}
	master := links[d.Master]
	if master.Kind == "bridge" {
		return fmt.Errorf("%s: the interface belongs to the bridge %s; name that instead, use bridge mode with both ports in it, or run: ip link set dev %[1]s nomaster", d.Name, master.Name)
	}
	if master.Kind == "vrf" {
		return fmt.Errorf("%s: the interface belongs to the VRF %s, which a port cannot; run: ip link set dev %[1]s nomaster", d.Name, master.Name)
	}
	return fmt.Errorf("%s: the interface belongs to the %s %s; name that instead, or run: ip link set dev %[1]s nomaster", d.Name, master.Kind, master.Name)
}
