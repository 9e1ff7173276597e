// Package firewall finds the rules that Linux applies to forwarded packets.
package firewall

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/netdev"
)

// Bypassed lists what Linux would apply to a packet forwarded between these
// devices, and the fast path would not: netfilter rules, policy routing, IPsec
// policies and tc filters. It errs towards listing too much.
func Bypassed(devices []netdev.Device) ([]string, error) {
	var all []string
	for _, survey := range []func([]netdev.Device) ([]string, error){nftablesRules, legacyRules, policyRules, ipsecPolicies, tcFilters} {
		found, err := survey(devices)
		if err != nil && !absent(err) {
			return nil, fmt.Errorf("looking for firewall rules: %w", err)
		}
		all = append(all, found...)
	}
	return all, nil
}

// absent reports whether an error means that the kernel lacks a subsystem.
func absent(err error) bool {
	return errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP)
}

var nftFamilies = map[nftables.TableFamily]string{
	nftables.TableFamilyINet: "inet", nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6", nftables.TableFamilyNetdev: "netdev",
}

func nftablesRules([]netdev.Device) (found []string, err error) {
	var socket *mdnetlink.Conn
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *mdnetlink.Conn) error {
		socket = c
		return nil
	}))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, conn.CloseLasting()) }()
	chains, err := conn.ListChains()
	if errors.Is(err, unix.EINVAL) { // nfnetlink without nf_tables
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, c := range chains {
		family, routed := nftFamilies[c.Table.Family]
		if !routed || c.Hooknum == nil || strings.HasPrefix(c.Table.Name, fencePrefix) ||
			family != "netdev" && (*c.Hooknum == unix.NF_INET_LOCAL_IN || *c.Hooknum == unix.NF_INET_LOCAL_OUT) {
			continue
		}
		name := fmt.Sprintf("nftables chain %s %s %s", family, c.Table.Name, c.Name)
		if c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop {
			found = append(found, name+" (policy drop)")
		} else if rules, err := countRules(socket, c); err != nil {
			return nil, err
		} else if rules > 0 {
			found = append(found, fmt.Sprintf("%s (%d rules)", name, rules))
		}
	}
	return found, nil
}

// countRules does not decode the rules, so no kind of rule can defeat it.
func countRules(socket *mdnetlink.Conn, c *nftables.Chain) (int, error) {
	attributes, err := mdnetlink.MarshalAttributes([]mdnetlink.Attribute{
		{Type: unix.NFTA_RULE_TABLE, Data: []byte(c.Table.Name + "\x00")},
		{Type: unix.NFTA_RULE_CHAIN, Data: []byte(c.Name + "\x00")},
	})
	if err != nil {
		return 0, err
	}
	rules, err := socket.Execute(mdnetlink.Message{
		Header: mdnetlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETRULE, Flags: mdnetlink.Request | mdnetlink.Dump},
		Data:   append([]byte{byte(c.Table.Family), 0, 0, 0}, attributes...),
	})
	return len(rules), err
}

func policyRules([]netdev.Device) (found []string, err error) {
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

func ipsecPolicies([]netdev.Device) ([]string, error) {
	policies, err := netlink.XfrmPolicyList(netlink.FAMILY_ALL)
	if slices.ContainsFunc(policies, func(p netlink.XfrmPolicy) bool {
		return (p.Dir == netlink.XFRM_DIR_OUT || p.Dir == netlink.XFRM_DIR_FWD) && p.Ifid == 0
	}) {
		return []string{"the IPsec policies of `ip xfrm policy`"}, nil
	}
	return nil, err
}

func tcFilters(devices []netdev.Device) (found []string, err error) {
	for _, d := range devices {
		link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: d.Index}}
		for _, parent := range []uint32{netlink.HANDLE_MIN_INGRESS, netlink.HANDLE_MIN_EGRESS} {
			filters, err := netlink.FilterList(link, parent)
			if err != nil {
				return nil, err
			}
			if len(filters) > 0 {
				found = append(found, "the tc filters on "+d.Name)
				break
			}
		}
	}
	return found, nil
}
