package qdisc

import (
	"math/bits"

	"github.com/weir-router/weir/internal/packet/frame"
)

// hostPair is a source host above a destination host.
func hostPair(m *frame.Meta) uint64 { return uint64(m.Source)<<32 | uint64(m.Destination) }

// hostLoads counts bulk flows, so that a host's flows can split one quantum.
//
// A port does not know which end of a flow is the host that it serves. CAKE's
// triple-isolate divides by the larger of the two ends' counts of flows, which
// gives no isolation between two hosts that use one server. So here the flows
// between two hosts first split one share, and it is those pairs that are counted
// at each end:
//
//	load = flows of the pair * max(pairs of the source, pairs of the destination)
type hostLoads struct{ pairs, sources, destinations tally }

func newHostLoads(flows int, seed uint64) *hostLoads {
	return &hostLoads{newTally(flows, seed), newTally(flows, seed), newTally(flows, seed)}
}

// count adds 1 or -1 to a pair's flows.
func (h *hostLoads) count(pair uint64, change int) {
	if flows := h.pairs.add(pair, change); flows == 0 || flows == change {
		h.sources.add(pair>>32, change)
		h.destinations.add(uint64(uint32(pair)), change)
	}
}

func (h *hostLoads) load(pair uint64) int {
	return max(h.pairs.get(pair), 1) * max(h.sources.get(pair>>32), h.destinations.get(uint64(uint32(pair))), 1)
}

// tally is a map from keys to sums, of a fixed size, with linear probing. A key
// whose sum is 0 takes no room.
type tally struct {
	entries    []tallyEntry
	multiplier uint64
	shift      uint
}

type tallyEntry struct {
	key uint64
	sum int
}

// newTally returns a tally for up to keys keys at once.
func newTally(keys int, seed uint64) tally {
	t := tallyFor(keys, seed)
	t.entries = make([]tallyEntry, t.size())
	return t
}

// tallyFor is newTally without the entries, of which it needs size.
func tallyFor(keys int, seed uint64) tally {
	return tally{multiplier: (2*seed + 1) * 0x9e3779b97f4a7c15, shift: 64 - uint(bits.Len(uint(2*keys-1)))}
}

func (t *tally) size() int { return 1 << (64 - t.shift) }

func (t *tally) home(key uint64) int { return int((key ^ key>>29) * t.multiplier >> (t.shift & 63)) }

// find returns the place of key, or the free place where it would go.
func (t *tally) find(key uint64) int {
	i := t.home(key)
	for t.entries[i].sum != 0 && t.entries[i].key != key {
		i = (i + 1) & (len(t.entries) - 1)
	}
	return i
}

func (t *tally) get(key uint64) int { return t.entries[t.find(key)].sum }

// add changes a key's sum, and returns the new one.
func (t *tally) add(key uint64, change int) int {
	i := t.find(key)
	sum := t.entries[i].sum + change
	t.entries[i] = tallyEntry{key, sum}
	if sum == 0 {
		t.closeGap(i)
	}
	return sum
}

// closeGap moves back each later entry whose search would stop at the gap.
func (t *tally) closeGap(gap int) {
	mask := len(t.entries) - 1
	for i := (gap + 1) & mask; t.entries[i].sum != 0; i = (i + 1) & mask {
		if (i-t.home(t.entries[i].key))&mask >= (i-gap)&mask {
			t.entries[gap], t.entries[i] = t.entries[i], tallyEntry{}
			gap = i
		}
	}
}
