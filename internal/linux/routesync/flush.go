package routesync

import (
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/weir-router/weir/internal/datapath/fib"
)

// This file removes the routes that the kernel flushes with an interface.

// maxUsers is how many routes are remembered for one set of next hops. With more
// than that, a reload is the cheaper way to lose them.
const maxUsers = 256

// users are the routes that have one set of next hops.
type users struct {
	routes  []user
	tooMany bool
}

type user struct {
	prefix netip.Prefix
	rank   uint32
}

func (u *users) note(prefix netip.Prefix, rank uint32) {
	u.tooMany = u.tooMany || len(u.routes) == maxUsers
	if u.tooMany {
		u.routes = nil
	} else {
		u.routes = append(u.routes, user{prefix, rank})
	}
}

func (u *users) forget(prefix netip.Prefix, rank uint32) {
	if i := slices.Index(u.routes, user{prefix, rank}); i >= 0 {
		u.routes = slices.Delete(u.routes, i, i+1)
	}
}

func (u *users) exist() bool { return u.tooMany || len(u.routes) > 0 }

// hasDeadHop reports whether a route has a next hop by an interface that the kernel had given up.
func (r *routes) hasDeadHop(ifindex int) bool {
	for value := range r.nextHops {
		if r.users[value].exist() && slices.ContainsFunc(r.nextHops[value].hops, func(h hop) bool { return h.dead && h.ifindex == ifindex }) {
			return true
		}
	}
	return false
}

// removeBy removes the routes that go when an interface goes down. It returns
// errAmbiguous if that takes a reload.
func (r *routes) removeBy(ifindex int) error {
	for value := range r.nextHops {
		n, u := &r.nextHops[value], &r.users[value]
		// A local route stays with its address, whose removal is announced.
		if !u.exist() || n.kind == unix.RTN_LOCAL || !slices.ContainsFunc(n.hops, func(h hop) bool { return h.ifindex == ifindex }) {
			continue
		}
		if u.tooMany || len(n.hops) > 1 {
			return errAmbiguous
		}
		for _, route := range u.routes {
			if err := r.table(route.prefix).Remove(route.prefix, fib.Route{Rank: route.rank, Value: fib.Value(value)}); err != nil {
				return err
			}
		}
		u.routes = nil
	}
	return nil
}
