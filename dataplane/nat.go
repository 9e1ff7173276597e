package dataplane

import (
	"fmt"
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/linux/conntrack"
	"github.com/weir-router/weir/spec"
)

// followNAT follows Linux's connection tracking for as long as some port isolates
// hosts, since packets reach a port with their sources already translated.
// Forwarding does not depend on it, so a failure is only logged.
func (r *Router) followNAT() {
	wanted := r.spec.Mode == spec.Route && slices.ContainsFunc(r.spec.Ports, func(p spec.Port) bool { return p.Isolation() == aqm.IsolateHosts })
	if !wanted {
		r.stopFollowingNAT()
	}
	if !wanted || r.conntrack != nil {
		return
	}
	warn := func(err error) {
		r.log.Warn().Err(err).Msg("any hosts behind this machine's NAT may be taken for one host")
	}
	follower, err := conntrack.Follow(warn)
	if err != nil {
		warn(fmt.Errorf("%w; this needs the nf_conntrack_netlink module", err))
		return
	}
	r.conntrack = follower
	r.engine.UseNAT(follower.Table)
}

func (r *Router) stopFollowingNAT() {
	if r.conntrack == nil {
		return
	}
	r.engine.UseNAT(nil)
	_ = r.conntrack.Close() // its sockets were only read
	r.conntrack = nil
}
