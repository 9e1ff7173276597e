// Package stage says which bottlenecks a router has, and which packets pass each.
//
// Every port has one, for what leaves by it. A router may also have a shared one,
// which is chosen by where a packet came in or where it goes, and comes first:
//
//	wan0 ─▶ download ─┬─▶ lan0's          lan0 ─▶ upload ─┬─▶ wan0's
//	                  ├─▶ guest0's                        └─▶ wan1's
//	                  └─▶ the machine
package stage

import (
	"slices"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Stage is a bottleneck's place in a router.
type Stage struct {
	spec.Port // its name and settings

	// Circuits says that it holds subscribers to their plans, in a Direction.
	Circuits  bool
	Direction subscriber.Direction
	Share     spec.Share

	// Shared says that it is no port's. For a port's, SharedIn says that packets which
	// come in by the port pass the shared one, and SharedOut that those which leave by it do.
	Shared, SharedIn, SharedOut bool
	// Idle says that it is kept only for subscribers that may come later.
	Idle bool
}

// Of returns the stages of a resolved router: its ports' in order, and then any shared
// one. Their number depends only on settings that cannot change while it runs.
func Of(s spec.Router) []Stage {
	var all []Stage
	circuits := s.Subscribers != ""
	for _, p := range s.Ports {
		next := Stage{Port: p, Circuits: circuits && (s.WAN == "" || p.Name == s.WAN), Direction: subscriber.Up, Share: s.Share, SharedIn: p.Name == s.WAN}
		if p.Name == s.SubscriberPort {
			next.Direction = subscriber.Down
		}
		all = append(all, next)
	}
	switch {
	case s.WAN != "":
		return append(all, Stage{Port: s.Download, Circuits: circuits, Direction: subscriber.Down, Share: s.Share, Shared: true})
	case len(s.Ports) > 2:
		return append(all, upload(all))
	}
	return all
}

// upload returns the stage that holds a circuit to one rate over several upstream ports,
// and sends those ports' packets through it. Each port still has the circuits too, so
// that it is shared by their plans when it alone is full. Without subscribers it is idle.
func upload(ports []Stage) Stage {
	const fastest = 400 * aqm.Gbit
	up := Stage{Port: spec.Port{Name: "upload"}, Direction: subscriber.Up, Shared: true}
	upstream := func(p Stage) bool { return p.Circuits && p.Direction == subscriber.Up }
	first := slices.IndexFunc(ports, upstream)
	if first < 0 {
		up.Idle = true
		up.Bottleneck, _ = spec.Bottleneck{Params: aqm.Params{Limit: 256}}.Resolve() // which is valid
		return up
	}
	like := ports[first]
	up.Circuits, up.Share, up.Defaults = true, like.Share, like.Defaults
	up.Bottleneck = spec.Bottleneck{Params: like.Params, CatchUp: like.CatchUp, Overhead: like.Overhead, Framing: like.Framing, MPU: like.MPU}
	up.Rate = 0
	for i, p := range ports {
		if upstream(p) {
			ports[i].SharedOut = true
			up.Rate, up.Burst = min(up.Rate+p.Rate, fastest), max(up.Burst, p.Burst)
		}
	}
	return up
}
