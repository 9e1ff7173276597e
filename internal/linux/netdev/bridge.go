package netdev

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/rtnl"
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

// BridgeFeatures lists what makes a Linux bridge more than a wire between two ports.
func (links Links) BridgeFeatures(bridge Link, ports []Device) (found []string, err error) {
	for _, l := range links {
		if l.Master == bridge.Index && !slices.ContainsFunc(ports, func(d Device) bool { return d.Index == l.Index }) {
			found = append(found, fmt.Sprintf("%s is also in %s", l.Name, bridge.Name))
		}
	}
	if !bridge.Up {
		found = append(found, bridge.Name+" is down")
	}
	options := map[uint16]string{unix.IFLA_BR_STP_STATE: "spanning tree", unix.IFLA_BR_VLAN_FILTERING: "VLAN filtering"}
	err = rtnl.Dump(unix.RTM_GETLINK, make([]byte, unix.SizeofIfInfomsg), func(m rtnl.Message) {
		if ParseLinkEvent(m).Index != bridge.Index {
			return
		}
		info := rtnl.Attribute(m.Body[unix.SizeofIfInfomsg:], unix.IFLA_LINKINFO)
		for kind, value := range rtnl.Attributes(rtnl.Attribute(info, unix.IFLA_INFO_DATA)) {
			if name, ok := options[kind]; ok && slices.Max(value) != 0 {
				found = append(found, fmt.Sprintf("%s on %s", name, bridge.Name))
			}
		}
	})
	slices.Sort(found)
	return found, err
}
