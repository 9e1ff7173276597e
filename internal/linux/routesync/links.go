package routesync

import (
	"slices"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/netdev"
)

// link is what routes depend on in an interface.
type link struct {
	port       int // or -1
	up         bool
	mac        forward.MAC
	mtu4, mtu6 uint32
	// skip4 and skip6 say that routes by it are passed over, since it has no carrier.
	skip4, skip6 bool
}

func (m *Mirror) loadLinks() error {
	all, err := netdev.ListLinks()
	if err != nil {
		return err
	}
	old := m.links
	m.links, m.ports = map[int]link{}, make([]forward.Port, len(m.names))
	for index, a := range all {
		either := func(family, key string) int {
			return max(netdev.Setting(family, "all", key), netdev.Setting(family, a.Name, key))
		}
		l := link{port: slices.Index(m.names, a.Name), up: a.Up}
		if a.Up && !a.Carrier {
			l.skip4, l.skip6 = either("ipv4", "ignore_routes_with_linkdown") != 0, netdev.Setting("ipv6", a.Name, "ignore_routes_with_linkdown") != 0
		}
		if l.port >= 0 && len(a.MAC) == 6 {
			l.mac, l.mtu4, l.mtu6 = forward.MACOf(a.MAC), uint32(a.MTU), uint32(netdev.Setting("ipv6", a.Name, "mtu"))
			p := &m.ports[l.port]
			p.MAC, p.AcceptLocal = l.mac, either("ipv4", "accept_local") != 0
			p.RPF = forward.RPF(min(either("ipv4", "rp_filter"), int(forward.Loose)))
			p.Forward4, p.Forward6 = netdev.Forwarding(a.Name)
			m.stale.neighbours = m.stale.neighbours || old[index] != l
		}
		m.links[index] = l
	}
	return nil
}

// linkChanged follows what the kernel does to routes with their interface, and
// does not announce. Only routes by that interface are touched.
func (m *Mirror) linkChanged(e netdev.LinkEvent) {
	s := &m.stale
	s.links, s.objects = true, true
	if l, known := m.links[e.Index]; known && l.port >= 0 {
		s.neighbours = true
	}
	switch {
	case e.WentUp:
		s.routes = s.routes || m.routes.hasDeadHop(e.Index)
	case e.WentDownOrAway:
		for _, o := range m.objects { // an object goes with its interface, and its routes with it
			s.routes = s.routes || o.ifindex == e.Index
		}
		s.routes = s.routes || m.routes.removeBy(e.Index) != nil
	}
}
