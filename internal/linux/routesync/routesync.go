// Package routesync keeps a copy of the kernel's routes, addresses and neighbours
// in the form that workers read.
package routesync

import (
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/forward"
	"github.com/weir-router/weir/internal/linux/netdev"
	"github.com/weir-router/weir/internal/linux/rtnl"
)

const (
	refreshPeriod = 200 * time.Millisecond
	// reclaimAfter is how many freed trie nodes are worth a grace period.
	reclaimAfter = 1024
)

// Mirror follows the kernel. Run and Close belong to one goroutine.
type Mirror struct {
	// Routes and Resyncs count the routes in use and the full reloads since the start.
	Routes, Resyncs atomic.Int64

	names   []string
	view    *atomic.Pointer[forward.View]
	quiesce func()
	events  *rtnl.Socket
	stopped atomic.Bool

	links      map[int]link
	ports      []forward.Port
	objects    map[uint32]object
	neighbours neighbours
	routes     *routes

	// stale is what must be read again.
	stale      struct{ links, addresses, objects, neighbours, routes bool }
	nextResync time.Time
}

// Open reads the kernel's state for ports with these names, and publishes it in
// view. quiesce must return once no look-up that began before the call is
// still under nextHops.
func Open(names []string, view *atomic.Pointer[forward.View], quiesce func()) (*Mirror, error) {
	events, err := rtnl.Open(unix.RTNLGRP_LINK, unix.RTNLGRP_NEIGH, unix.RTNLGRP_NEXTHOP,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV4_NETCONF,
		unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_IPV6_NETCONF)
	if err != nil {
		return nil, err
	}
	m := &Mirror{names: names, view: view, quiesce: quiesce, events: events, neighbours: newNeighbours()}
	m.invalidateAll()
	if err := m.catchUp(); err != nil {
		return nil, errors.Join(err, m.Stop(), m.Close())
	}
	return m, nil
}

func (m *Mirror) invalidateAll() {
	s := &m.stale
	s.links, s.addresses, s.objects, s.neighbours, s.routes = true, true, true, true, true
}

// Run follows events until Stop. After an error the copy can no longer be trusted.
func (m *Mirror) Run() error {
	for refreshed := time.Now(); ; {
		patience := refreshPeriod
		if m.stale.routes {
			patience = min(patience, time.Until(m.nextResync))
		}
		_, err := m.events.Events(patience, m.handle)
		if m.stopped.Load() {
			return nil
		}
		if errors.Is(err, rtnl.ErrOverrun) {
			m.invalidateAll()
			err = m.skipEvents()
		}
		if err == nil {
			err = m.catchUp()
		}
		if err != nil && !m.stopped.Load() {
			return err
		}
		if time.Since(refreshed) >= refreshPeriod {
			m.neighbours.refreshStale()
			refreshed = time.Now()
		}
	}
}

// skipEvents empties the queue after an overrun. What it holds is older than
// what was lost, and must not be applied on top of a fresh dump.
func (m *Mirror) skipEvents() error {
	for {
		if n, err := m.events.Events(0, func(rtnl.Message) {}); n == 0 && !errors.Is(err, rtnl.ErrOverrun) {
			return err
		}
	}
}

func (m *Mirror) handle(message rtnl.Message) {
	s := &m.stale
	switch message.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		// Whatever the trouble, a reload either cures or reports it.
		s.routes = m.routes.apply(message) != nil || s.routes
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		m.neighbours.apply(message, m.links)
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		m.linkChanged(netdev.ParseLinkEvent(message))
	case unix.RTM_NEWNETCONF:
		s.links = true
	case unix.RTM_NEWADDR: // an interface's first IPv4 address revives next hops by it, unannounced
		s.addresses = true
		s.routes = s.routes || len(message.Body) >= unix.SizeofIfAddrmsg && m.routes.hasDeadHop(int(rtnl.Uint32(message.Body[4:])))
	case unix.RTM_DELADDR: // IPv4 routes that depended on it go unannounced
		s.addresses, s.routes = true, s.routes || len(message.Body) > 0 && message.Body[0] == unix.AF_INET
	case unix.RTM_NEWNEXTHOP:
		s.objects = true
	case unix.RTM_DELNEXTHOP: // likewise
		s.objects, s.routes = true, true
	}
}

// catchUp reads again whatever is stale, the quick things first.
func (m *Mirror) catchUp() error {
	if m.stale.links { // first, since it may find a new port, with neighbours to load
		if err := m.loadLinks(); err != nil {
			return err
		}
	}
	was := m.stale
	m.stale.links, m.stale.addresses, m.stale.objects, m.stale.neighbours = false, false, false, false
	for _, step := range []struct {
		needed bool
		do     func() error
	}{
		{was.objects, m.loadObjects},
		{was.neighbours, func() error { return m.neighbours.load(m.links) }},
		{m.routes != nil && (was.links || was.objects), func() error { m.routes.refresh(); return nil }},
		{m.routes != nil && (was.links || was.addresses), m.publish},
	} {
		if step.needed {
			if err := step.do(); err != nil {
				return err
			}
		}
	}
	if m.stale.routes && !time.Now().Before(m.nextResync) {
		if err := m.resync(); err != nil {
			return err
		}
	}
	if m.routes.v4.Retired()+m.routes.v6.Retired() >= reclaimAfter {
		m.quiesce()
		m.routes.v4.Reclaim()
		m.routes.v6.Reclaim()
	}
	m.Routes.Store(int64(m.routes.v4.Len() + m.routes.v6.Len()))
	return nil
}

// resync replaces the tables with new ones. It then rests for as long as that
// took, so that a storm of events cannot keep the kernel dumping.
func (m *Mirror) resync() error {
	start, old := time.Now(), m.routes
	if old != nil {
		old.v4.Freeze()
		old.v6.Freeze()
	}
	fresh, err := loadRoutes(m.resolve)
	if err != nil {
		return err
	}
	m.routes, m.stale.routes = fresh, false
	if err := m.publish(); err != nil || old == nil {
		return err
	}
	m.Resyncs.Add(1)
	m.nextResync = time.Now().Add(max(time.Since(start), 20*time.Millisecond))
	m.quiesce()
	return old.close()
}

func (m *Mirror) publish() error {
	addresses, err := netdev.ListAddresses()
	if err != nil {
		return err
	}
	view := &forward.View{V4: m.routes.v4, V6: m.routes.v6, Groups: m.routes.groups, Neighbours: m.neighbours.table, Ports: m.ports}
	for _, address := range addresses {
		view.AddOwn(address.Addr)
	}
	m.view.Store(view)
	return nil
}

// Stop makes Run return. Any goroutine may call it, once.
func (m *Mirror) Stop() error {
	m.stopped.Store(true)
	return m.events.Close()
}

// Close frees the tables, after Run has returned and the workers have stopped.
func (m *Mirror) Close() error {
	if m.routes == nil {
		return nil
	}
	return m.routes.close()
}
