package firewall

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/rtnl"
)

// policyRule is as much of a rule of `ip rule` as decides whether it is harmless.
type policyRule struct {
	priority, table uint32
	// plain says that all it does is look every packet up in the table.
	plain bool
	// own says that it sees only the machine's own traffic.
	own bool
}

// The layout of struct fib_rule_hdr.
const ruleTOS, ruleAction, ruleFlags, ruleHeader = 3, 7, 8, 12

func parsePolicyRule(body []byte) policyRule {
	inverted := rtnl.Uint32(body[ruleFlags:])&unix.FIB_RULE_INVERT != 0
	r := policyRule{plain: body[ruleTOS] == 0 && body[ruleAction] == unix.FR_ACT_TO_TBL && !inverted}
	for kind, value := range rtnl.Attributes(body[ruleHeader:]) {
		switch kind {
		case unix.FRA_PRIORITY:
			r.priority = rtnl.Uint32(value)
		case unix.FRA_TABLE:
			r.table = rtnl.Uint32(value)
		case unix.FRA_PROTOCOL, unix.FRA_PAD:
		case unix.FRA_SUPPRESS_PREFIXLEN:
			r.plain = r.plain && int32(rtnl.Uint32(value)) < 0
		case unix.FRA_IIFNAME:
			r.plain, r.own = false, string(value) == "lo\x00" && !inverted
		default:
			r.plain = false
		}
	}
	return r
}

// policyRules finds how the rules differ from those that Linux starts with.
func policyRules() ([]string, error) {
	return gather(
		func() ([]string, error) { return policyRulesOf(unix.AF_INET, "-4") },
		func() ([]string, error) { return policyRulesOf(unix.AF_INET6, "-6") },
	)
}

func policyRulesOf(family byte, flag string) (found []string, err error) {
	usual := map[uint32]uint32{0: unix.RT_TABLE_LOCAL, 32766: unix.RT_TABLE_MAIN, 32767: unix.RT_TABLE_DEFAULT}
	var tables []uint32
	request := make([]byte, ruleHeader)
	request[0] = family
	err = rtnl.Dump(unix.RTM_GETRULE, request, func(m rtnl.Message) {
		switch r := parsePolicyRule(m.Body); {
		case r.plain && r.table != 0 && usual[r.priority] == r.table:
			tables = append(tables, r.table)
		case !r.own:
			found = append(found, fmt.Sprintf("policy routing rule %d of `ip %s rule`", r.priority, flag))
		}
	})
	if len(found) == 0 && (!slices.Contains(tables, unix.RT_TABLE_LOCAL) || !slices.Contains(tables, unix.RT_TABLE_MAIN)) {
		found = append(found, fmt.Sprintf("the lack of the rule for the local or the main table in `ip %s rule`", flag))
	}
	if err != nil {
		return nil, err
	}
	return found, nil
}

func ipsecPolicies() ([]string, error) {
	policies, err := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	if slices.ContainsFunc(policies, func(p netlink.XfrmPolicy) bool {
		return (p.Dir == netlink.XFRM_DIR_OUT || p.Dir == netlink.XFRM_DIR_FWD) && p.Ifid == 0
	}) {
		return []string{"the IPsec policies of `ip xfrm policy`"}, nil
	}
	return nil, err
}

// ipsecDefaults finds whether packets that match no IPsec policy are blocked.
func ipsecDefaults() ([]string, error) {
	const getDefault, accept = 0x28, 2 // XFRM_MSG_GETDEFAULT, XFRM_USERPOLICY_ACCEPT
	const forward, out = 1, 2          // in struct xfrm_userpolicy_default
	request := nl.NewNetlinkRequest(getDefault, 0)
	request.AddRawData(make([]byte, 4))
	replies, err := request.Execute(unix.NETLINK_XFRM, 0)
	if errors.Is(err, unix.EINVAL) { // a kernel that has no defaults
		return nil, nil
	}
	if slices.ContainsFunc(replies, func(r []byte) bool { return len(r) <= out || r[forward] != accept || r[out] != accept }) {
		return []string{"the IPsec default of `ip xfrm policy getdefault`"}, nil
	}
	return nil, err
}
