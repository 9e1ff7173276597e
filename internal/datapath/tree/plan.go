package tree

import (
	"cmp"
	"math"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Description is all that a port's tree follows from.
type Description struct {
	Layout    *Layout
	Direction subscriber.Direction
	Port      spec.Bottleneck // resolved, with a rate
	Parsed    packet.Depth    // how far the port's framing needs frames parsed
}

// Buffer returns how many packets the circuits of a port may hold between them. s must be resolved.
func Buffer(s spec.Bottleneck) int { return 16384 + max(s.Limit, min(packetsIn100ms(s.Rate), 1<<18)) }

// UnmatchedMin returns the default class's minimum. It comes on top of the circuits' own,
// so that ARP and the like cross a bridge whose rate is all promised.
func UnmatchedMin(port aqm.Rate) aqm.Rate { return port / 100 }

// plan is a description, worked out for every slot.
type plan struct {
	Description
	settings []setting
	minimums Minimums
	profiles *profileSet
	pooled   bool // the tree has a flow pool

	// carried is added to each node's counts, so that they do not jump when a reload
	// changes what is below it.
	carried []Counts
}

func newPlan(d Description, old *plan) (_ *plan, err error) {
	l := d.Layout
	p := &plan{
		Description: d, settings: make([]setting, l.slots),
		minimums: MinimumsOf(l.Tree, d.Direction, d.Port.Rate), profiles: newProfileSet(d.Port.Params, d.Parsed, old.profiles),
	}
	// A node that is not shaped is left out, and its children go to its parent. These are
	// indexed by a parent + 1, so that the port is 0.
	shapedBy, reach := make([]slot, len(l.Nodes)+1), make([]aqm.Rate, len(l.Nodes)+1)
	reach[0] = d.Port.Rate
	for i, n := range l.Nodes {
		shapedBy[i+1], reach[i+1] = shapedBy[n.Parent+1], reach[n.Parent+1]
		if most := n.Max[d.Direction]; most > 0 {
			p.settings[l.nodes[i]] = setting{maxPace: paceOf(most), parent: shapedBy[i+1], bands: bothBands}
			shapedBy[i+1], reach[i+1] = l.nodes[i], min(reach[i+1], most)
		}
	}
	p.settings[rootSlot] = setting{bands: bothBands, held: bothBands} // so that it is never given a ticket
	if p.settings[unmatchedSlot], err = p.circuit(subscriber.Plan{Min: UnmatchedMin(d.Port.Rate)}, rootSlot, d.Port.Rate); err != nil {
		return nil, err
	}
	for i := range l.Circuits {
		c := &l.Circuits[i]
		inForce := c.Plan[d.Direction]
		inForce.Min = p.minimums.Circuits[i]
		if p.settings[l.circuits[i]], err = p.circuit(inForce, shapedBy[c.Parent+1], reach[c.Parent+1]); err != nil {
			return nil, err
		}
	}
	p.pooled = old.pooled || p.profiles.pooled
	return p, nil
}

// circuit returns the setting of a circuit whose parents allow it some rate.
func (p *plan) circuit(c subscriber.Plan, parent slot, allowed aqm.Rate) (s setting, err error) {
	s = setting{minPace: paceOf(c.Min), maxPace: paceOf(c.Max), parent: parent}
	if c.Min > 0 {
		s.bands |= 1 << guaranteed
	}
	if c.Min != c.Max || c.Max == 0 {
		s.bands |= 1 << excess
	}
	s.profile, err = p.profiles.index(c.AQM, min(cmp.Or(c.Max, allowed), allowed))
	return s, err
}

// limits gives every class the port's burst, as a time, and its catch_up.
func (p *plan) limits() limits {
	burst := paceOf(p.Port.Rate).of(p.Port.Burst)
	return limits{burst, burst + instant(min(p.Port.CatchUp, time.Second))<<instantShift, quantumAt(paceOf(p.Port.Rate), math.MaxInt32)}
}
