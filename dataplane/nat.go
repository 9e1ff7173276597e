package dataplane

import (
	"github.com/weir-router/weir/internal/linux/conntrack"
)

// followNAT follows Linux's connection tracking for as long as there are subscribers or
// some port isolates hosts, since packets reach a port with their sources already translated.
// Forwarding does not depend on it, so a failure is only a warning.
func (r *Router) followNAT() {
	wanted := conntrack.Needed(r.spec)
	if !wanted {
		r.stopFollowingNAT()
		r.natFailure.Store(nil)
	}
	if !wanted || r.conntrack != nil {
		return
	}
	warn := func(err error) { r.natFailure.Store(&err) }
	r.natFailure.Store(nil)
	follower, err := conntrack.Follow(warn)
	if err != nil {
		warn(err)
		return
	}
	r.conntrack = follower
}

func (r *Router) stopFollowingNAT() {
	if r.conntrack == nil {
		return
	}
	_ = r.conntrack.Close() // its sockets were only read
	r.conntrack = nil
}
