package survey

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/firewall"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

// options says which values of some netlink attributes leave a Linux bridge a wire
// for unicast frames. One that is not listed, such as one from a newer kernel, must be 0.
type options struct {
	harmless []uint16 // with any value
	required map[uint16]requirement
}

// requirement is the one harmless value of an option, and the name of any other.
type requirement struct {
	value     byte
	otherwise string
}

// Attributes that package unix does not have yet.
const bridgeSTPMode, portNeighForwardGrat = 50, 45

var bridgeOptions = options{
	required: map[uint16]requirement{unix.IFLA_BR_STP_STATE: {0, "spanning tree"}, unix.IFLA_BR_VLAN_FILTERING: {0, "VLAN filtering"}},
	harmless: []uint16{
		// These need spanning tree or VLAN filtering.
		unix.IFLA_BR_FORWARD_DELAY, unix.IFLA_BR_HELLO_TIME, unix.IFLA_BR_MAX_AGE, unix.IFLA_BR_PRIORITY, unix.IFLA_BR_ROOT_ID,
		unix.IFLA_BR_BRIDGE_ID, unix.IFLA_BR_ROOT_PORT, unix.IFLA_BR_ROOT_PATH_COST, unix.IFLA_BR_TOPOLOGY_CHANGE,
		unix.IFLA_BR_TOPOLOGY_CHANGE_DETECTED, unix.IFLA_BR_HELLO_TIMER, unix.IFLA_BR_TCN_TIMER, unix.IFLA_BR_TOPOLOGY_CHANGE_TIMER,
		bridgeSTPMode, unix.IFLA_BR_VLAN_PROTOCOL, unix.IFLA_BR_VLAN_DEFAULT_PVID, unix.IFLA_BR_VLAN_STATS_ENABLED, unix.IFLA_BR_VLAN_STATS_PER_PORT,
		// What is not learned is flooded, to the one other port.
		unix.IFLA_BR_AGEING_TIME, unix.IFLA_BR_GC_TIMER, unix.IFLA_BR_FDB_N_LEARNED, unix.IFLA_BR_FDB_MAX_LEARNED,
		// Multicast is left to Linux.
		unix.IFLA_BR_GROUP_FWD_MASK, unix.IFLA_BR_GROUP_ADDR, unix.IFLA_BR_MCAST_ROUTER, unix.IFLA_BR_MCAST_SNOOPING,
		unix.IFLA_BR_MCAST_QUERY_USE_IFADDR, unix.IFLA_BR_MCAST_QUERIER, unix.IFLA_BR_MCAST_HASH_ELASTICITY, unix.IFLA_BR_MCAST_HASH_MAX,
		unix.IFLA_BR_MCAST_LAST_MEMBER_CNT, unix.IFLA_BR_MCAST_STARTUP_QUERY_CNT, unix.IFLA_BR_MCAST_LAST_MEMBER_INTVL,
		unix.IFLA_BR_MCAST_MEMBERSHIP_INTVL, unix.IFLA_BR_MCAST_QUERIER_INTVL, unix.IFLA_BR_MCAST_QUERY_INTVL,
		unix.IFLA_BR_MCAST_QUERY_RESPONSE_INTVL, unix.IFLA_BR_MCAST_STARTUP_QUERY_INTVL, unix.IFLA_BR_MCAST_STATS_ENABLED,
		unix.IFLA_BR_MCAST_IGMP_VERSION, unix.IFLA_BR_MCAST_MLD_VERSION, unix.IFLA_BR_MCAST_QUERIER_STATE,
		// These are judged apart.
		unix.IFLA_BR_NF_CALL_IPTABLES, unix.IFLA_BR_NF_CALL_IP6TABLES, unix.IFLA_BR_NF_CALL_ARPTABLES, unix.IFLA_BR_MULTI_BOOLOPT,
	},
}

// harmlessBooleans are the bits of IFLA_BR_MULTI_BOOLOPT up to Linux 7.3. They bear
// on multicast, or need VLAN filtering, except for the third. With mst_enabled a
// port forwards whatever its state, and a port that is not forwarding counts anyway.
const harmlessBooleans = 1<<5 - 1

const forwarding = 3 // BR_STATE_FORWARDING

var portOptions = options{
	required: map[uint16]requirement{
		unix.IFLA_BRPORT_STATE: {forwarding, "a state other than forwarding"}, unix.IFLA_BRPORT_UNICAST_FLOOD: {1, "`flood off`"},
		unix.IFLA_BRPORT_ISOLATED: {0, "`isolated`"}, unix.IFLA_BRPORT_LOCKED: {0, "`locked`"}, unix.IFLA_BRPORT_MAB: {0, "`mab`"},
		unix.IFLA_BRPORT_MODE: {0, "`hairpin`"}, unix.IFLA_BRPORT_VLAN_TUNNEL: {0, "`vlan_tunnel`"},
		unix.IFLA_BRPORT_PROXYARP: {0, "`proxy_arp`"}, unix.IFLA_BRPORT_PROXYARP_WIFI: {0, "`proxy_arp_wifi`"},
		unix.IFLA_BRPORT_NEIGH_SUPPRESS: {0, "`neigh_suppress`"}, unix.IFLA_BRPORT_NEIGH_VLAN_SUPPRESS: {0, "`neigh_vlan_suppress`"},
	},
	harmless: []uint16{
		// These act through the port's state, or need an option above.
		unix.IFLA_BRPORT_PRIORITY, unix.IFLA_BRPORT_COST, unix.IFLA_BRPORT_GUARD, unix.IFLA_BRPORT_PROTECT, unix.IFLA_BRPORT_ROOT_ID,
		unix.IFLA_BRPORT_BRIDGE_ID, unix.IFLA_BRPORT_DESIGNATED_PORT, unix.IFLA_BRPORT_DESIGNATED_COST, unix.IFLA_BRPORT_ID, unix.IFLA_BRPORT_NO,
		unix.IFLA_BRPORT_TOPOLOGY_CHANGE_ACK, unix.IFLA_BRPORT_CONFIG_PENDING, unix.IFLA_BRPORT_MESSAGE_AGE_TIMER,
		unix.IFLA_BRPORT_FORWARD_DELAY_TIMER, unix.IFLA_BRPORT_HOLD_TIMER, portNeighForwardGrat,
		// Learning and multicast, as for the bridge.
		unix.IFLA_BRPORT_LEARNING, unix.IFLA_BRPORT_LEARNING_SYNC, unix.IFLA_BRPORT_FAST_LEAVE, unix.IFLA_BRPORT_MULTICAST_ROUTER,
		unix.IFLA_BRPORT_MCAST_FLOOD, unix.IFLA_BRPORT_MCAST_TO_UCAST, unix.IFLA_BRPORT_BCAST_FLOOD, unix.IFLA_BRPORT_GROUP_FWD_MASK,
		unix.IFLA_BRPORT_MCAST_EHT_HOSTS_LIMIT, unix.IFLA_BRPORT_MCAST_EHT_HOSTS_CNT, unix.IFLA_BRPORT_MCAST_N_GROUPS, unix.IFLA_BRPORT_MCAST_MAX_GROUPS,
	},
}

// judge adds what is not harmless among a device's attributes to f. An unknown
// option counts as a rule, so that whoever knows better can bypass it.
func (o options) judge(f *Findings, device string, attributes []byte, except ...uint16) {
	for kind, value := range rtnl.Attributes(attributes) {
		r, known := o.required[kind]
		switch {
		case len(value) == 0 || slices.Contains(o.harmless, kind) || slices.Contains(except, kind) || slices.Max(value) == r.value:
		case known:
			f.Topology = append(f.Topology, r.otherwise+" on "+device)
		default:
			f.Rules = append(f.Rules, fmt.Sprintf("bridge option %d on %s, which this router does not know", kind, device))
		}
	}
}

// surveyBridge finds what makes a Linux bridge more than a wire between two ports.
func (s *Surveyor) surveyBridge(f *Findings, bridge netdev.Link, ports []netdev.Device, links netdev.Links) error {
	for _, l := range links {
		if l.Master == bridge.Index && !slices.ContainsFunc(ports, func(d netdev.Device) bool { return d.Index == l.Index }) {
			f.Topology = append(f.Topology, fmt.Sprintf("%s is also in %s", l.Name, bridge.Name))
		}
	}
	if !bridge.Up {
		f.Topology = append(f.Topology, bridge.Name+" is down")
	}
	infos, err := readLinkInfo()
	if err != nil {
		return err
	}
	own := infos[bridge.Index].own
	bridgeOptions.judge(f, bridge.Name, own)
	if rtnl.Uint32(rtnl.Attribute(own, unix.IFLA_BR_MULTI_BOOLOPT))&^harmlessBooleans != 0 {
		f.Rules = append(f.Rules, fmt.Sprintf("a boolean option on %s, which this router does not know", bridge.Name))
	}
	for _, d := range ports {
		if info := infos[d.Index]; info.running && bridge.Up {
			portOptions.judge(f, d.Name, info.asMember)
		} else { // it is disabled, and on either path nothing crosses
			portOptions.judge(f, d.Name, info.asMember, unix.IFLA_BRPORT_STATE)
		}
	}
	entries, err := s.fdb.fixed()
	for _, e := range entries {
		if e.bridge == bridge.Index && (!e.local || e.mac != links[e.device].MAC.String()) {
			f.Topology = append(f.Topology, fmt.Sprintf("the fixed entry for %s in `bridge fdb`", e.mac))
			break
		}
	}
	slices.Sort(f.Topology)
	if err != nil {
		return err
	}
	on := func(option uint16) bool { return slices.Contains(rtnl.Attribute(own, option), 1) }
	rules, err := s.rules.Bridged(firewall.Calls{
		IP: on(unix.IFLA_BR_NF_CALL_IPTABLES) || on(unix.IFLA_BR_NF_CALL_IP6TABLES), ARP: on(unix.IFLA_BR_NF_CALL_ARPTABLES),
	})
	f.Rules = append(rules, f.Rules...)
	return err
}
