package tree

import (
	"fmt"
	"reflect"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/spec"
)

// profileSet compiles one profile for all the circuits with one algorithm and about one rate.
type profileSet struct {
	given    aqm.Params // without a rate
	least    packet.Depth
	portRate aqm.Rate

	byKey map[profileKey]uint16
	// all also has the profiles of the set before, since circuits change to this one a
	// few at a time. Index 0 is not used.
	all      []*qdisc.Profile
	reusable map[profileKey]uint16 // those of them that need not be compiled again
	free     int                   // no index below this is free

	// The most that any profile but the control class's needs:
	depth packet.Depth
	flows int
}

type profileKey struct {
	algorithm aqm.Algorithm // empty for the port's
	rate      aqm.Rate
}

// controlKey stands for the control class's profile, which holds controlLimit packets.
var controlKey = profileKey{rate: -1}

const controlLimit = 64

// next returns an empty set that follows s.
func (s *profileSet) next(d Description) *profileSet {
	n := &profileSet{given: d.Given, portRate: d.Port.Rate, least: d.Parsed, byKey: map[profileKey]uint16{}, all: make([]*qdisc.Profile, max(len(s.all), 1)), free: 1, depth: d.Parsed}
	n.given.Rate, n.given.Seed = 0, 0
	for _, i := range s.byKey {
		n.all[i] = s.all[i]
	}
	if n.least == s.least && reflect.DeepEqual(n.given, s.given) {
		n.reusable = s.byKey
	}
	return n
}

// roughly rounds a rate to two digits. That leaves the usual plans as they are, and bounds
// the number of profiles at 90 for each factor of ten.
func roughly(r aqm.Rate) aqm.Rate {
	unit := aqm.Rate(1)
	for r >= 100*unit {
		unit *= 10
	}
	return (r + unit/2) / unit * unit
}

// index returns the place of a profile.
func (s *profileSet) index(key profileKey) (uint16, error) {
	if key.algorithm == s.given.Algorithm {
		key.algorithm = ""
	}
	if i, ok := s.byKey[key]; ok {
		return i, nil
	}
	if i, ok := s.reusable[key]; ok {
		return s.use(key, i), nil
	}
	profile, err := s.compile(key)
	if err != nil {
		return 0, fmt.Errorf("the queue of a circuit of %v: %w", key.rate, err)
	}
	return s.add(key, profile), nil
}

func (s *profileSet) add(key profileKey, profile *qdisc.Profile) uint16 {
	for s.free < len(s.all) && s.all[s.free] != nil {
		s.free++
	}
	if s.free == len(s.all) {
		s.all = append(s.all, nil)
	}
	s.all[s.free] = profile
	return s.use(key, uint16(s.free))
}

func (s *profileSet) use(key profileKey, i uint16) uint16 {
	if s.byKey[key] = i; key != controlKey {
		s.depth, s.flows = max(s.depth, s.all[i].Depth()), max(s.flows, s.all[i].Flows())
	}
	return i
}

func (s *profileSet) compile(key profileKey) (*qdisc.Profile, error) {
	p, err := s.paramsOf(key)
	if err != nil {
		return nil, err
	}
	manager, err := aqm.NewManager(p)
	if red, ok := manager.(*decision.RED); ok && err == nil {
		manager, err = red.ForCircuits()
	}
	if err != nil {
		return nil, err
	}
	return qdisc.NewProfile(p, manager, s.least)
}

// paramsOf resolves a circuit's queue as a port's of the same rate would be.
func (s *profileSet) paramsOf(key profileKey) (aqm.Params, error) {
	p := s.given
	switch {
	case key == controlKey:
		return aqm.Params{Algorithm: aqm.DropTail, Isolate: aqm.IsolateFlows, Limit: controlLimit, Rate: aqm.Gbit}.Resolve()
	case key.algorithm != "": // it takes only the keys that mean the same for it
		p = aqm.Params{Algorithm: key.algorithm, Limit: p.Limit, MeanPacket: p.MeanPacket, ECN: p.ECN, Ingress: p.Ingress, Interval: p.Interval}
		if s.given.Algorithm != aqm.PIEQueue && key.algorithm != aqm.PIEQueue {
			p.Target = s.given.Target
		}
	}
	p.Rate = max(key.rate, aqm.Kbit)
	resolved, err := spec.Bottleneck{Params: p}.Resolve()
	if err != nil { // a key that was given does not go with this rate's defaults, such as a short interval
		p.Rate = s.portRate
		resolved, err = spec.Bottleneck{Params: p}.Resolve()
		resolved.Rate = key.rate
	}
	return resolved.Params, err
}
