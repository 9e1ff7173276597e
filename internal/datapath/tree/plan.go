package tree

import (
	"cmp"
	"math"
	"time"

	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/datapath/qdisc"
	"github.com/weir-router/weir/internal/decision"
	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/subscriber"
	"github.com/weir-router/weir/spec"
)

// Description is all that a port's tree follows from.
type Description struct {
	Port   spec.Bottleneck // resolved, with a rate
	Parsed packet.Depth    // how far the port's framing needs frames parsed

	// Manager is the port's algorithm, if it has no subscribers. Otherwise Layout is not nil.
	Manager decision.Manager
	Subscribers
}

// Subscribers says whose circuits a port holds to their plans. In the zero value there are none.
type Subscribers struct {
	Layout    *Layout
	Direction subscriber.Direction
	Share     spec.Share
	// Given is the port's queue as the user described it. What that leaves out is chosen for
	// each circuit's rate.
	Given aqm.Params

	shard shard
}

const (
	// reserveTime is how much of its minimum a circuit may always have waiting.
	reserveTime = 100 * millisecond
	// mostFlows bounds the flow table of a port with subscribers.
	mostFlows = 1 << 21
	// From manyLines on, leaves and flows do not fit a processor's own cache.
	manyLines = 4096
	// controlShare is the part of the port that control traffic may take.
	controlShare = 20
)

// Buffer returns how many packets the circuits of a port may hold between them. s must be resolved.
func Buffer(s spec.Bottleneck) int { return 16384 + max(s.Limit, packetsIn100ms(s.Rate)) }

func packetsIn100ms(r aqm.Rate) int { return min(int(r/8/1500/10), 1<<18) }

// UnmatchedMin returns the default class's minimum, so that a port whose rate is all
// promised does not starve it.
func UnmatchedMin(port aqm.Rate) aqm.Rate { return port / 100 }

// setting is the part of a class that follows from the files.
type setting struct {
	min, max timePerByte
	parent   slot
	profile  uint16
	inUse    bool
}

// limits is what the owner keeps of a plan.
type limits struct {
	// How far a class's clock for its maximum may fall behind the time:
	burst   instant // while it is idle
	catchUp instant // while it waits

	sharing         shard // the zero value unless the port is Shardable
	buffer          int
	equal           bool
	unmatchedWeight weight
	circuits        slot          // how many slots have been used
	curve           *decision.RED // of a port without subscribers, or nil
}

// plan is a description, worked out for every slot.
type plan struct {
	Description
	limits
	nodes, leaves []setting
	profiles      *profileSet
	reserve       int
	flows         int // the size of the flow table, which never changes once it is not 0
	division

	// carried is added to each node's counts, so that they do not jump when a reload
	// changes what is below it.
	carried []Counts
}

func newPlan(d Description, old *plan) (_ *plan, err error) {
	l, rate := cmp.Or(d.Layout, portLayout), timePerByteAt(d.Port.Rate)
	p := &plan{Description: d, nodes: make([]setting, l.nodeSlots), leaves: make([]setting, l.circuitSlots), profiles: old.profiles.next(d), flows: old.flows}
	p.Layout, p.nodes[rootSlot] = l, setting{max: rate, inUse: true}
	p.burst, p.equal, p.circuits = rate.of(d.Port.Burst), d.Share == spec.ShareEqual, l.circuitSlots
	p.catchUp = p.burst + instant(min(d.Port.CatchUp, time.Second))<<instantShift
	if d.Layout == nil {
		err = p.planPort()
	} else {
		err = p.planSubscribers()
	}
	return p, err
}

// planPort gives a port its one leaf, which only the token bucket limits.
func (p *plan) planPort() error {
	profile, err := qdisc.NewProfile(p.Port.Params, p.Manager, p.Parsed)
	if err != nil {
		return err
	}
	if p.curve, _ = p.Manager.(*decision.RED); p.curve != nil {
		profile.ShareState()
	}
	p.leaves[unmatchedSlot] = setting{profile: p.profiles.add(profileKey{}, profile), inUse: true}
	p.buffer, p.unmatchedWeight, p.flows = math.MaxInt32, 1, cmp.Or(p.flows, qdisc.TableSize(p.profiles.flows))
	return nil
}

func (p *plan) planSubscribers() (err error) {
	l, port := p.Layout, p.Port.Rate
	// A node that is not shaped is left out, and its children go to its parent. These are
	// indexed by a parent + 1, so that the port is 0.
	shapedBy, reach := make([]slot, len(l.Nodes)+1), make([]aqm.Rate, len(l.Nodes)+1)
	reach[0] = port
	var minimums, underRoot, children aqm.Rate
	place := func(s setting, most aqm.Rate) setting {
		if s.parent == rootSlot {
			underRoot, children = underRoot+most, children+1
		}
		return s
	}
	for i, n := range l.Nodes {
		shapedBy[i+1], reach[i+1] = shapedBy[n.Parent+1], reach[n.Parent+1]
		most := n.Max[p.Direction]
		if l.HasSpares && i == len(l.Nodes)-1 { // a node, so that a scan of addresses weighs as one class
			most = port
		}
		if most > 0 {
			p.nodes[l.nodes[i]] = place(setting{max: timePerByteAt(most), parent: shapedBy[i+1], inUse: true}, most)
			shapedBy[i+1], reach[i+1] = l.nodes[i], min(reach[i+1], most)
		}
	}
	for i := range l.Circuits {
		c := &l.Circuits[i]
		plan, allowed := c.Plan[p.Direction], reach[c.Parent+1]
		plan.Max = cmp.Or(plan.Max, allowed)
		s := setting{min: timePerByteAt(plan.Min), max: timePerByteAt(plan.Max), parent: shapedBy[c.Parent+1], inUse: true}
		if s.profile, err = p.profiles.index(profileKey{plan.AQM, roughly(min(plan.Max, allowed))}); err != nil {
			return err
		}
		p.leaves[l.circuits[i]], minimums = place(s, plan.Max), minimums+plan.Min
	}
	// The default class weighs as much as the mean of its siblings.
	p.unmatchedWeight = weight(max(underRoot/max(children, 1)/aqm.Kbit, 1))
	unmatched := setting{min: timePerByteAt(UnmatchedMin(port)), max: timePerByteAt(port), inUse: true}
	if unmatched.profile, err = p.profiles.index(profileKey{rate: roughly(port)}); err != nil {
		return err
	}
	control := setting{min: timePerByteAt(port / controlShare), max: timePerByteAt(port / controlShare), inUse: true}
	if control.profile, err = p.profiles.index(controlKey); err != nil {
		return err
	}
	p.leaves[unmatchedSlot], p.leaves[controlSlot] = unmatched, control
	p.buffer = Buffer(p.Port)
	p.reserve = min(packetsIn100ms(min(minimums, port))+controlLimit, p.buffer/2)
	p.flows = cmp.Or(p.flows, min(qdisc.TableSize(max(2*p.buffer, p.profiles.flows)), mostFlows))
	p.planShards()
	return nil
}
