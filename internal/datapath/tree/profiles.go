package tree

import (
	"fmt"
	"reflect"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/packet"
)

// profileSet compiles one profile for all the circuits with one algorithm and about one rate.
type profileSet struct {
	port, given aqm.Params
	least       packet.Depth

	byKey map[profileKey]uint16
	// all also has the profiles of the set before, since classes change to this one a
	// few at a time. Index 0 is not used.
	all    []*qdisc.Profile
	before map[profileKey]uint16 // those of them that can be used again
	free   int                   // no index below this is free

	depth  packet.Depth
	pooled bool
}

type profileKey struct {
	algorithm aqm.Algorithm // empty for the port's
	rate      aqm.Rate
}

func newProfileSet(port aqm.Params, least packet.Depth, old *profileSet) *profileSet {
	s := &profileSet{port: port, given: given(port), least: least, byKey: map[profileKey]uint16{}, all: make([]*qdisc.Profile, 1), free: 1}
	if old == nil {
		return s
	}
	s.all = make([]*qdisc.Profile, len(old.all))
	for _, i := range old.byKey {
		s.all[i] = old.all[i]
	}
	if least == old.least && reflect.DeepEqual(port, old.port) {
		s.before = old.byKey
	}
	return s
}

// given returns the port's resolved parameters without those that are at their defaults,
// so that at another rate these are chosen afresh.
func given(port aqm.Params) aqm.Params {
	p := port
	fields := reflect.ValueOf(&p).Elem()
	for range 2 { // one default may follow from another
		for i := range fields.NumField() {
			was := p
			fields.Field(i).SetZero()
			if again, err := p.Resolve(); err != nil || !reflect.DeepEqual(again, port) {
				p = was
			}
		}
	}
	return p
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

// index returns the profile of a circuit that can reach some rate.
func (s *profileSet) index(algorithm aqm.Algorithm, rate aqm.Rate) (uint16, error) {
	if algorithm == s.port.Algorithm {
		algorithm = ""
	}
	key := profileKey{algorithm, roughly(rate)}
	if i, ok := s.byKey[key]; ok {
		return i, nil
	}
	i, ok := s.before[key]
	if !ok {
		profile, err := s.compile(key)
		if err != nil {
			return 0, fmt.Errorf("the queue of a circuit of %v: %w", rate, err)
		}
		for s.free < len(s.all) && s.all[s.free] != nil {
			s.free++
		}
		if s.free == len(s.all) {
			s.all = append(s.all, nil)
		}
		i, s.all[s.free] = uint16(s.free), profile
	}
	s.byKey[key] = i
	s.depth, s.pooled = max(s.depth, s.all[i].Depth()), s.pooled || s.all[i].Pooled()
	return i, nil
}

func (s *profileSet) compile(key profileKey) (*qdisc.Profile, error) {
	p, fallback := s.given, s.port
	if key.algorithm != "" {
		fallback = aqm.Params{Algorithm: key.algorithm, Limit: p.Limit, MeanPacket: p.MeanPacket, ECN: p.ECN, Seed: p.Seed}
		p = fallback
		if s.port.Interval != 0 { // the port's is of CoDel's family too
			p.Target, p.Interval = s.given.Target, s.given.Interval
		}
	}
	p.Rate, fallback.Rate = key.rate, key.rate
	p.Seed += uint64(key.rate) // so that profiles do not draw the same random numbers
	resolved, err := p.Resolve()
	if err != nil { // a key that was given does not go with this rate's defaults, such as a short interval
		if resolved, err = fallback.Resolve(); err != nil {
			return nil, err
		}
	}
	// CoDel's family allows thousands of packets at any rate, which suits a whole port.
	if s.given.Limit == 0 && resolved.Interval != 0 {
		resolved.Limit = min(resolved.Limit, max(1000, packetsIn100ms(key.rate)))
	}
	return qdisc.NewProfile(resolved, s.least)
}

func packetsIn100ms(r aqm.Rate) int { return int(r / 8 / 1500 / 10) }
