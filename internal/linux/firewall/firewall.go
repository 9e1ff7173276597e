// Package firewall finds the rules that Linux applies to forwarded packets, and
// keeps the few nftables rules of our own.
package firewall

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/linux/host"
)

// Surveyor lists what Linux would apply to a forwarded packet, and the fast path
// would not. It errs towards listing too much. The zero value is ready to use.
type Surveyor struct {
	conn   *nftables.Conn // kept open, since closing one can wait for an RCU grace period
	socket *netlink.Conn
}

// Routed lists the netfilter chains, policy routing rules and IPsec policies that
// a routed packet meets.
func (s *Surveyor) Routed() ([]string, error) {
	return gather(s.ipRules, s.netdevRules, policyRules, ipsecPolicies, ipsecDefaults, virtualServers)
}

// Calls says which rules of other families a bridge's own options apply to its frames.
type Calls struct{ IP, ARP bool }

// Bridged lists the netfilter chains that a packet meets across a Linux bridge.
func (s *Surveyor) Bridged(calls Calls) ([]string, error) {
	surveys := []survey{s.netdevRules, ebtablesRules, func() ([]string, error) { return s.nftablesRules(nftables.TableFamilyBridge) }}
	everyBridgeCalls := func(tables string) bool {
		on, _ := host.ReadNumber("/proc/sys/net/bridge/bridge-nf-call-" + tables) // absent without br_netfilter
		return on != 0
	}
	if calls.IP || everyBridgeCalls("iptables") || everyBridgeCalls("ip6tables") {
		surveys = append(surveys, s.ipRules)
	}
	if calls.ARP || everyBridgeCalls("arptables") {
		surveys = append(surveys, arptablesRules)
	}
	return gather(surveys...)
}

// Close frees the surveyor's socket. It can be used again.
func (s *Surveyor) Close() (err error) {
	if s.conn != nil {
		err = s.conn.CloseLasting()
	}
	*s = Surveyor{}
	return err
}

type survey func() ([]string, error)

func gather(surveys ...survey) (all []string, err error) {
	for _, s := range surveys {
		found, err := s()
		if err != nil && !absent(err) {
			return nil, err
		}
		all = append(all, found...)
	}
	return all, nil
}

// absent reports whether an error means that the kernel lacks a subsystem.
func absent(err error) bool {
	return errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EOPNOTSUPP)
}

func (s *Surveyor) ipRules() ([]string, error) {
	return gather(func() ([]string, error) { return s.nftablesRules(ipFamilies...) }, legacyRules)
}

func (s *Surveyor) netdevRules() ([]string, error) {
	return s.nftablesRules(nftables.TableFamilyNetdev)
}

// ebtablesRules finds ebtables-legacy by its tables' modules. Asking a table for
// its rules would load it.
func ebtablesRules() (found []string, err error) {
	modules, _ := os.ReadFile("/proc/modules") // a kernel without modules has no such file
	for line := range strings.Lines(string(modules)) {
		name, _, _ := strings.Cut(line, " ")
		if table, ok := strings.CutPrefix(name, "ebtable_"); ok {
			found = append(found, fmt.Sprintf("ebtables-legacy table %s", table))
		}
	}
	return found, nil
}

// arptablesRules finds the tables of arptables-legacy, which alone has a forward chain for ARP.
func arptablesRules() (found []string, err error) {
	names, err := readNet("arp_tables_names")
	for table := range strings.FieldsSeq(names) {
		found = append(found, "arptables-legacy table "+table)
	}
	return found, err
}

// virtualServers finds IPVS, which translates its servers' replies as they are forwarded.
func virtualServers() ([]string, error) {
	const headings = 3
	table, err := readNet("ip_vs")
	if strings.Count(table, "\n") > headings {
		return []string{"the virtual servers of `ipvsadm`"}, nil
	}
	return nil, err
}

// readNet returns a file of /proc/net, or "" if the kernel lacks its subsystem.
func readNet(name string) (string, error) {
	text, err := os.ReadFile("/proc/thread-self/net/" + name)
	if errors.Is(err, os.ErrNotExist) {
		return "", nil
	}
	return string(text), err
}
