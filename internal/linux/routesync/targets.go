package routesync

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

// link is what routes depend on in an interface.
type link struct {
	port        int // or -1
	up, carrier bool
	mac         forward.MAC
	mtu4, mtu6  uint32
	// skip4 and skip6 say that routes by it are passed over while it has no carrier.
	skip4, skip6 bool
}

func (m *Mirror) loadLinks() error {
	all, err := netlink.LinkList()
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) { // the change that interrupted it is announced
		return fmt.Errorf("listing interfaces: %w", err)
	}
	old := m.links
	m.links, m.ports = map[int]link{}, make([]forward.Port, len(m.names))
	for _, each := range all {
		a := each.Attrs()
		either := func(family, key string) int {
			return max(netdev.Setting(family, "all", key), netdev.Setting(family, a.Name, key))
		}
		l := link{port: slices.Index(m.names, a.Name), up: a.RawFlags&unix.IFF_UP != 0, carrier: a.RawFlags&unix.IFF_RUNNING != 0}
		if !l.carrier {
			l.skip4, l.skip6 = either("ipv4", "ignore_routes_with_linkdown") != 0, netdev.Setting("ipv6", a.Name, "ignore_routes_with_linkdown") != 0
		}
		if l.port >= 0 && len(a.HardwareAddr) == 6 {
			l.mac, l.mtu4, l.mtu6 = forward.MACOf(a.HardwareAddr), uint32(a.MTU), uint32(netdev.Setting("ipv6", a.Name, "mtu"))
			p := &m.ports[l.port]
			p.MAC, p.AcceptLocal = l.mac, either("ipv4", "accept_local") != 0
			p.RPF = forward.RPF(min(either("ipv4", "rp_filter"), int(forward.Loose)))
			p.Forward4, p.Forward6 = netdev.Forwarding(a.Name)
		}
		m.links[a.Index] = l
	}
	// The kernel drops and revives routes with their interface, and says nothing.
	for index, was := range old {
		if now := m.links[index]; was.up != now.up || was.port != now.port && now.up {
			m.stale.routes = true
		}
	}
	return nil
}

func (m *Mirror) loadObjects() error {
	m.objects = map[uint32]object{}
	err := rtnl.Dump(unix.RTM_GETNEXTHOP, make([]byte, sizeofNhmsg), func(message rtnl.Message) {
		id, o := parseObject(message.Body)
		m.objects[id] = o
	})
	if err != nil {
		return fmt.Errorf("listing nexthop objects: %w", err)
	}
	return nil
}

// resolve turns what a route says into what a worker needs.
func (m *Mirror) resolve(w *way) *forward.NextHopGroup {
	hops, kind := w.hops, w.kind
	if w.object != 0 && (kind == unix.RTN_UNICAST || kind == unix.RTN_BLACKHOLE) {
		// The route's own kind only echoes what its object was at the time.
		if hops, kind = m.hopsOf(w.object), unix.RTN_UNICAST; hops == nil {
			kind = unix.RTN_BLACKHOLE
		}
	}
	switch {
	case w.picky:
		return &forward.NextHopGroup{Action: forward.PuntSlow, Unicast: true}
	case kind == unix.RTN_BLACKHOLE:
		return &forward.NextHopGroup{Action: forward.Drop}
	case kind == unix.RTN_UNREACHABLE || kind == unix.RTN_PROHIBIT || kind == unix.RTN_THROW:
		return &forward.NextHopGroup{Action: forward.PuntUnreachable}
	case kind != unix.RTN_UNICAST:
		return &forward.NextHopGroup{Action: forward.PuntLocal}
	}
	var paths []forward.Adjacency
	for _, h := range hops {
		l := m.links[h.ifindex]
		if skipped := w.v6 && l.skip6 || !w.v6 && l.skip4; l.up && !h.dead && !skipped {
			paths = append(paths, m.path(w, h, l))
		}
	}
	if len(paths) == 0 { // the kernel would go on to another route
		return &forward.NextHopGroup{Action: forward.PuntSlow}
	}
	return forward.NewGroup(paths)
}

// hopsOf returns the hops of a nexthop object, or nil for a blackhole.
func (m *Mirror) hopsOf(id uint32) []hop {
	members := m.objects[id].members
	if members == nil {
		members = []member{{id, 1}}
	}
	hops := []hop{}
	for _, member := range members {
		o, ok := m.objects[member.id]
		if o.blackhole {
			return nil
		}
		if o.weight = member.weight; ok {
			hops = append(hops, o.hop)
		}
	}
	return hops
}

func (m *Mirror) path(w *way, h hop, l link) forward.Adjacency {
	switch {
	case l.port < 0:
		return forward.Adjacency{Decision: forward.PuntNonPort.To(0), Weight: h.weight}
	case h.encap:
		return forward.Adjacency{Decision: forward.PuntSlow.To(l.port), Weight: h.weight}
	}
	p := forward.Adjacency{Decision: forward.Transmit.To(l.port), Weight: h.weight, Source: l.mac, MTU: l.mtu4}
	if w.v6 {
		p.MTU = l.mtu6
	}
	if w.mtu != 0 {
		p.MTU = min(w.mtu, l.mtu4)
	}
	if h.gateway.IsValid() {
		p.Gateway = m.neighbours.gateway(l.port, h.ifindex, h.gateway)
	}
	return p
}
