package qdisc

import (
	"github.com/weir-router/weir/aqm"
	"github.com/weir-router/weir/internal/packet/frame"
)

// Host isolation counts a tin's bulk flows, so that a host's flows can split one share.
//
// A queue need not know which end of a flow is the host that it serves. CAKE's
// triple-isolate divides by the larger of the two ends' counts of flows, which
// gives no isolation between two hosts that use one server. So here the flows
// between two hosts first split one share, and it is those pairs that are counted
// at each end:
//
//	load = flows of the pair * max(pairs of the source, pairs of the destination)
//
// Where only one end is isolated, that end stands for both.
type hostPair struct{ source, destination uint32 }

func pairOf(p *Profile, meta *frame.Meta) hostPair {
	switch p.hostEnd {
	case sourceEnd:
		return hostPair{meta.Source, meta.Source}
	case destinationEnd:
		return hostPair{meta.Destination, meta.Destination}
	}
	return hostPair{meta.Source, meta.Destination}
}

type hostEnd uint8

const (
	eitherEnd hostEnd = iota
	sourceEnd
	destinationEnd
)

var hostEnds = map[aqm.Isolation]hostEnd{aqm.IsolateSources: sourceEnd, aqm.IsolateDestinations: destinationEnd}

// countsPerFlow leaves a quarter of the table free when every flow has a pair, a source
// and a destination of its own.
const countsPerFlow = 4

// keys returns a pair's three keys in the table of hosts, for the tin that owns a flow.
func (h hostPair) keys(owner flowKey) (pair, source, destination uint64) {
	salt := func(kind uint64) uint64 { return (uint64(owner.owner())<<2 | kind) * 0x9e3779b97f4a7c15 }
	return salt(0) + (uint64(h.source)<<32 | uint64(h.destination)), salt(1) + uint64(h.source), salt(2) + uint64(h.destination)
}

// loadOf returns how many ways the share of a pair's flow is split.
func (l *Leaves) loadOf(t *tin, owner flowKey, h hostPair) int32 {
	flows := 0
	if h == t.pair {
		flows = int(t.pairFlows)
	}
	if t.bulk == t.pairFlows {
		return int32(min(max(flows, 1), mostLoad))
	}
	pair, source, destination := h.keys(owner)
	sources, destinations := l.hosts.get(source), l.hosts.get(destination)
	if h != t.pair {
		flows = l.hosts.get(pair)
	}
	if t.pairFlows > 0 && h.source == t.pair.source {
		sources++
	}
	if t.pairFlows > 0 && h.destination == t.pair.destination {
		destinations++
	}
	return int32(min(max(flows, 1)*max(sources, destinations, 1), mostLoad))
}

// countHost counts the flow that has the turn, and is about to become a bulk flow.
func (l *Leaves) countHost(t *tin, h hostPair) {
	if t.bulk == 0 {
		t.pair = h
	}
	switch i := t.front().head; {
	case h == t.pair:
		l.flows[i].flags |= ofPair
		t.pairFlows++
	case i >= l.first: // a leaf's own flow is of many hosts, and the table has no room for it
		l.flows[i].flags |= inHosts
		l.flowExtras[i].pair = h
		l.addPair(i, 1)
	}
}

func (l *Leaves) uncountHost(t *tin, i flowID) {
	if l.flows[i].flags&ofPair != 0 {
		t.pairFlows--
	} else {
		l.addPair(i, -1)
	}
}

func (l *Leaves) addPair(i flowID, change int) {
	pair, source, destination := l.flowExtras[i].pair.keys(l.flows[i].key)
	if flows := l.hosts.add(pair, change); flows == 0 || flows == change {
		l.hosts.add(source, change)
		l.hosts.add(destination, change)
	}
}
