package firewall

import (
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func policyRules() (found []string, err error) {
	usual := map[int]int{0: unix.RT_TABLE_LOCAL, 32766: unix.RT_TABLE_MAIN, 32767: unix.RT_TABLE_DEFAULT}
	for _, family := range []struct {
		number int
		flag   string
	}{{unix.AF_INET, "-4"}, {unix.AF_INET6, "-6"}} {
		rules, err := netlink.RuleList(family.number)
		if err != nil && !absent(err) {
			return nil, err
		}
		for _, r := range rules {
			selects := r.Src != nil || r.Dst != nil || r.IifName != "" || r.Mark != 0 || r.Tos != 0 || r.IPProto != 0 || r.Invert || r.SuppressPrefixlen >= 0
			// A rule for lo sees only the machine's own traffic.
			if table, ok := usual[max(r.Priority, 0)]; (!ok || table != r.Table || selects) && (r.IifName != "lo" || r.Invert) {
				found = append(found, fmt.Sprintf("policy routing rule %d of `ip %s rule`", r.Priority, family.flag))
			}
		}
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
