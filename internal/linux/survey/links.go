package survey

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

// linkInfo is an interface's settings that depend on its kind, and on its master's.
type linkInfo struct {
	own, asMember []byte // netlink attributes
	running       bool
}

func readLinkInfo() (map[int]linkInfo, error) {
	all := map[int]linkInfo{}
	return all, rtnl.Dump(unix.RTM_GETLINK, make([]byte, unix.SizeofIfInfomsg), func(m rtnl.Message) {
		const flagsAt = 8 // in struct ifinfomsg
		info := bytes.Clone(rtnl.Attribute(m.Body[unix.SizeofIfInfomsg:], unix.IFLA_LINKINFO))
		all[netdev.ParseLinkEvent(m).Index] = linkInfo{
			own: rtnl.Attribute(info, unix.IFLA_INFO_DATA), asMember: rtnl.Attribute(info, unix.IFLA_INFO_SLAVE_DATA),
			running: rtnl.Uint32(m.Body[flagsAt:])&unix.IFF_RUNNING != 0,
		}
	})
}

// tunnels name a port only as their way out, and take no frames from it.
var tunnels = strings.Fields("vxlan geneve gre gretap erspan ip6gre ip6gretap ip6erspan ipip sit ip6tnl vti vti6 xfrm")

// devicesOn finds the devices on top of a port that could take frames which the
// fast path would forward. A router leaves tagged frames, other protocols and other
// MACs to Linux, and a bridge leaves none of those.
func devicesOn(port netdev.Device, routed bool, links netdev.Links) (found []string, err error) {
	const private, vepa, bridge = 1, 2, 4 // the modes in which a macvlan takes only frames for its own MAC
	var infos map[int]linkInfo
	for _, l := range links {
		if l.Parent != port.Index || slices.Contains(tunnels, l.Kind) || routed && (l.Kind == "vlan" || l.Kind == "macsec") {
			continue
		}
		if routed && (l.Kind == "macvlan" || l.Kind == "macvtap") {
			if infos == nil {
				if infos, err = readLinkInfo(); err != nil {
					return nil, err
				}
			}
			if mode := rtnl.Uint32(rtnl.Attribute(infos[l.Index].own, unix.IFLA_MACVLAN_MODE)); mode == private || mode == vepa || mode == bridge {
				continue
			}
		}
		found = append(found, fmt.Sprintf("the %s %s on %s", l.Kind, l.Name, port.Name))
	}
	slices.Sort(found)
	return found, nil
}
