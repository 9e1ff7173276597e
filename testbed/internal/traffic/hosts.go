package traffic

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/nettest/lab"
	"github.com/weir-router/weir/testbed/internal/scenario"
)

// accessLinks is the handle of the HTB whose classes are a host's access links.
const accessLinks = 1 << 16

// accessLink returns the class of a bulk flow. HTB takes a socket's priority for its class.
func accessLink(flow uint32) uint32 { return accessLinks + 1 + flow }

// configure sets a host's TCP up, and makes room for its access links.
func configure(h *lab.Host, hosts scenario.Hosts) error {
	device, err := h.LinkByName(lab.LeafDevice)
	if err != nil {
		return err
	}
	if hosts.NoSACK {
		if err := h.Sysctl("ipv4/tcp_sack", "0"); err != nil {
			return err
		}
	}
	if hosts.QuickACK || hosts.InitialWindow > 0 {
		routes, err := h.RouteList(device, netlink.FAMILY_V4)
		for _, r := range routes {
			if r.InitCwnd = hosts.InitialWindow; hosts.QuickACK {
				r.QuickACK = 1
			}
			err = errors.Join(err, h.RouteReplace(&r))
		}
		if err != nil {
			return fmt.Errorf("setting the hosts' TCP up: %w", err)
		}
	}
	if hosts.AccessRate == 0 {
		return nil
	}
	if err := h.QdiscAdd(netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: device.Attrs().Index, Handle: accessLinks, Parent: netlink.HANDLE_ROOT})); err != nil {
		return fmt.Errorf("access_rate needs Linux's HTB; load sch_htb, or remove the key: %w", err)
	}
	// A qdisc would let the segments of a long packet go together.
	return h.LinkSetGSOMaxSegs(device, 1)
}

// addAccessLink makes a bulk flow's. Its bucket is too small for two packets to leave together.
func addAccessLink(h *lab.Host, flow uint32, rate aqm.Rate, packet int) error {
	if rate == 0 {
		return nil
	}
	device, err := h.LinkByName(lab.LeafDevice)
	if err != nil {
		return err
	}
	return h.ClassAdd(netlink.NewHtbClass(netlink.ClassAttrs{LinkIndex: device.Attrs().Index, Parent: accessLinks, Handle: accessLink(flow)},
		netlink.HtbClassAttrs{Rate: uint64(rate), Buffer: uint32(packet / 2), Cbuffer: uint32(packet / 2), Quantum: uint32(packet)}))
}
