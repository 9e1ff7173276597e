package lab

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"

	"github.com/weir-router/weir/spec"
)

// LeafDevice is the name of each leaf's interface.
const LeafDevice = "eth0"

// Leaf is a host on one of a star's ports.
type Leaf struct {
	*Host
	Port       string     // the hub's interface towards it
	IPv4, IPv6 netip.Addr // its addresses
	// Gateway4 and Gateway6 are the hub's addresses on its link, in route mode.
	Gateway4, Gateway6 netip.Addr
}

// Star is a hub, where a router can run, and a leaf on each of its ports.
//
// In route mode leaf i is 198.18.i+1.2 and 2001:db8:i+1::2, and the hub is .1
// and ::1 with forwarding on. In bridge mode it is 198.18.1.i+2 and
// 2001:db8:1::i+2, and the hub has no address.
type Star struct {
	Hub    *Host
	Leaves []*Leaf
	mode   spec.Mode
	veth   Veth
	ipv6   bool
}

// Plan describes a star.
type Plan struct {
	Mode  spec.Mode
	Ports []string
	Veth  Veth
	IPv6  bool
}

// NewStar builds a star.
func NewStar(plan Plan) (_ *Star, err error) {
	s := &Star{mode: plan.Mode, veth: plan.Veth, ipv6: plan.IPv6}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.Close())
		}
	}()
	if s.Hub, err = s.newHost(); err != nil {
		return nil, err
	}
	if s.mode == spec.Route {
		if err = s.Hub.Sysctl("ipv4/ip_forward", "1"); err == nil && s.ipv6 {
			err = s.Hub.Sysctl("ipv6/conf/all/forwarding", "1")
		}
	}
	for i := 0; i < len(plan.Ports) && err == nil; i++ {
		leaf := &Leaf{Port: plan.Ports[i]}
		if leaf.Host, err = s.newHost(); err == nil {
			s.Leaves = append(s.Leaves, leaf)
			err = s.Wire(i)
		}
	}
	return s, err
}

func (s *Star) newHost() (*Host, error) {
	h, err := NewHost()
	if err == nil && !s.ipv6 {
		_ = h.Sysctl("ipv6/conf/default/disable_ipv6", "1") // absent if the kernel has no IPv6
	}
	return h, err
}

// Wire makes leaf i's link, with its addresses and default routes.
func (s *Star) Wire(i int) error {
	leaf := s.Leaves[i]
	address := func(network, host int) (v4, v6 netip.Addr) {
		return netip.AddrFrom4([4]byte{198, 18, byte(network), byte(host)}), netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::%d", network, host))
	}
	prefixes := func(v4, v6 netip.Addr) []netip.Prefix {
		if s.ipv6 {
			return []netip.Prefix{netip.PrefixFrom(v4, 24), netip.PrefixFrom(v6, 64)}
		}
		return []netip.Prefix{netip.PrefixFrom(v4, 24)}
	}
	hub := End{Host: s.Hub, Name: leaf.Port}
	if leaf.IPv4, leaf.IPv6 = address(1, i+2); s.mode == spec.Route {
		leaf.IPv4, leaf.IPv6 = address(i+1, 2)
		leaf.Gateway4, leaf.Gateway6 = address(i+1, 1)
		hub.Addresses = prefixes(leaf.Gateway4, leaf.Gateway6)
	}
	if err := s.veth.Connect(hub, End{leaf.Host, LeafDevice, prefixes(leaf.IPv4, leaf.IPv6)}); err != nil {
		return err
	}
	for _, gateway := range hub.Addresses {
		if err := leaf.RouteAdd(&netlink.Route{Gw: gateway.Addr().AsSlice()}); err != nil {
			return fmt.Errorf("adding a default route by %v: %w", gateway.Addr(), err)
		}
	}
	return nil
}

// Close lets the namespaces go.
func (s *Star) Close() (err error) {
	for _, leaf := range s.Leaves {
		err = errors.Join(err, leaf.Close())
	}
	if s.Hub != nil {
		err = errors.Join(err, s.Hub.Close())
	}
	return err
}
