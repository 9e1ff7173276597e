package routesync

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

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
func (m *Mirror) resolve(w *nextHops) *forward.NextHopGroup {
	hops, kind := w.hops, w.kind
	if w.object != 0 && (kind == unix.RTN_UNICAST || kind == unix.RTN_BLACKHOLE) {
		// The route's own kind only echoes what its object was at the time.
		if hops, kind = m.hopsOf(w.object), unix.RTN_UNICAST; hops == nil {
			kind = unix.RTN_BLACKHOLE
		}
	}
	switch {
	case w.hasSourceOrTOS:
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

func (m *Mirror) path(w *nextHops, h hop, l link) forward.Adjacency {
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
