package firewall

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/google/nftables"
	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyINet: "inet", nftables.TableFamilyIPv4: "ip", nftables.TableFamilyIPv6: "ip6",
	nftables.TableFamilyNetdev: "netdev", nftables.TableFamilyBridge: "bridge",
}

var ipFamilies = []nftables.TableFamily{nftables.TableFamilyINet, nftables.TableFamilyIPv4, nftables.TableFamilyIPv6}

// nftablesRules finds the base chains of some families that a forwarded packet
// meets, and that have a rule or a drop policy.
func (s *Surveyor) nftablesRules(families ...nftables.TableFamily) (found []string, err error) {
	if s.conn == nil {
		if s.conn, s.socket, err = dial(); err != nil {
			return nil, err
		}
	}
	defer func() {
		if err != nil { // the rest of a dump may be waiting in the socket
			err = errors.Join(err, s.Close())
		}
	}()
	chains, err := s.conn.ListChains()
	if errors.Is(err, unix.EINVAL) { // nfnetlink without nf_tables
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for _, c := range chains {
		family := c.Table.Family
		if !slices.Contains(families, family) || c.Hooknum == nil || strings.HasPrefix(c.Table.Name, ownedPrefix) ||
			family != nftables.TableFamilyNetdev && (*c.Hooknum == unix.NF_INET_LOCAL_IN || *c.Hooknum == unix.NF_INET_LOCAL_OUT) {
			continue
		}
		name := fmt.Sprintf("nftables chain %s %s %s", familyNames[family], c.Table.Name, c.Name)
		if c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop {
			found = append(found, name+" (policy drop)")
		} else if some, err := hasRules(s.socket, c); err != nil {
			return nil, err
		} else if some {
			found = append(found, name)
		}
	}
	return found, nil
}

// hasRules does not decode the rules, so no kind of rule can defeat it.
func hasRules(socket *mdnetlink.Conn, c *nftables.Chain) (bool, error) {
	attributes, err := mdnetlink.MarshalAttributes([]mdnetlink.Attribute{
		{Type: unix.NFTA_RULE_TABLE, Data: []byte(c.Table.Name + "\x00")},
		{Type: unix.NFTA_RULE_CHAIN, Data: []byte(c.Name + "\x00")},
	})
	if err != nil {
		return false, err
	}
	rules, err := socket.Execute(mdnetlink.Message{
		Header: mdnetlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETRULE, Flags: mdnetlink.Request | mdnetlink.Dump},
		Data:   append([]byte{byte(c.Table.Family), 0, 0, 0}, attributes...),
	})
	return len(rules) > 0, err
}
