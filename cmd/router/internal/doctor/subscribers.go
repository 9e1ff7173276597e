package doctor

import (
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/internal/control/portstatus"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// subscribers reads their files, and looks for ports that were named the wrong way round.
func (e *examination) subscribers(devices []netdev.Device) {
	if e.Subscribers == "" {
		return
	}
	loaded, err := subscriber.Start(e.Router)
	if err != nil {
		e.add(Stop, "subscribers", "", "%v", err)
		return
	}
	tree := loaded.Tree
	e.add(OK, "subscribers", "", "circuits: %d, nodes: %d", len(tree.Circuits), len(tree.Nodes))
	for _, warning := range append(portstatus.Warnings(e.Router, tree), loaded.Warnings()...) {
		e.add(Warn, "subscribers", "", "%s", warning)
	}
	i := slices.IndexFunc(devices, func(d netdev.Device) bool { return d.Name == e.SubscriberPort })
	if e.Mode == spec.Route && i >= 0 && len(devices) > 1 && hasDefaultRoute(devices[i].Index) {
		e.add(Warn, "subscribers", "set subscriber_port to the port that faces the subscribers",
			"a default route leaves by %s, so it may face the Internet, and then no packet matches a circuit", e.SubscriberPort)
	}
}

func hasDefaultRoute(index int) bool {
	return slices.ContainsFunc([]int{netlink.FAMILY_V4, netlink.FAMILY_V6}, func(family int) bool {
		// With no Dst the filter takes the default. An error only costs the advice.
		routes, _ := netlink.RouteListFiltered(family, &netlink.Route{LinkIndex: index}, netlink.RT_FILTER_OIF|netlink.RT_FILTER_DST)
		return len(routes) > 0
	})
}
