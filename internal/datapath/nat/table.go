// Package nat tells the workers which inside host a translated packet came from.
// Linux does the translating, and package conntrack fills the table.
package nat

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/weir-router/weir/internal/packet"
	"github.com/weir-router/weir/internal/packet/frame"
)

// The table has room for 262,144 flows, in sets of one cache line.
const (
	sets = 1 << 15
	ways = 8
)

// Table maps a flow, as it is after translation, to its source before. One
// goroutine writes, and any number read without a lock.
//
// An entry is one word, so it cannot be seen half written: 32 bits of the flow's
// hash, never all 0, above the host's packet.HostID. Another 15 bits choose the set.
type Table struct {
	entries *[sets][ways]atomic.Uint64
	seed    uint64
	flows   atomic.Int64
}

// NewTable returns an empty table.
func NewTable() *Table { return &Table{entries: new([sets][ways]atomic.Uint64), seed: rand.Uint64()} }

// Len returns how many flows the table holds.
func (t *Table) Len() int { return int(t.flows.Load()) }

func (t *Table) locate(flow *packet.Tuple) (set *[ways]atomic.Uint64, tag uint64) {
	hash := flow.Hash(t.seed)
	return &t.entries[hash%sets], max(hash>>32, 1)
}

// find returns the set's entry with a tag, and its value. A free entry has the tag 0.
func find(set *[ways]atomic.Uint64, tag uint64) (*atomic.Uint64, uint64) {
	for i := range set {
		if value := set[i].Load(); value>>32 == tag {
			return &set[i], value
		}
	}
	return nil, 0
}

// Add records a flow's inside host. It reports false if there is no room.
func (t *Table) Add(flow packet.Tuple, host uint32) bool {
	set, tag := t.locate(&flow)
	entry, _ := find(set, tag)
	if entry == nil {
		entry, _ = find(set, 0)
		if entry == nil {
			return false
		}
		t.flows.Add(1)
	}
	entry.Store(tag<<32 | uint64(host))
	return true
}

// Remove forgets a flow.
func (t *Table) Remove(flow packet.Tuple) {
	if entry, _ := find(t.locate(&flow)); entry != nil {
		entry.Store(0)
		t.flows.Add(-1)
	}
}

// Reload makes the table hold just what load adds to an empty one. A flow that is
// in both may be missed for the moment that its set takes to copy.
func (t *Table) Reload(load func(*Table) error) error {
	next := NewTable()
	next.seed = t.seed
	if err := load(next); err != nil {
		return err
	}
	for i := range t.entries {
		for way := range ways {
			if value := next.entries[i][way].Load(); value != t.entries[i][way].Load() {
				t.entries[i][way].Store(value)
			}
		}
	}
	t.flows.Store(next.flows.Load())
	return nil
}

// Host returns a flow's inside host.
func (t *Table) Host(flow packet.Tuple) (host uint32, ok bool) {
	entry, value := find(t.locate(&flow))
	return uint32(value), entry != nil
}

// Resolve gives each translated frame of a parsed batch its inside host as its
// source. The side that matters is then known, so the destination is made private
// to that host: two hosts never share a limit for using one server.
func (t *Table) Resolve(m *frame.Memory, frames []frame.Frame) {
	if t.Len() == 0 {
		return
	}
	for _, f := range frames {
		if host, ok := t.Host(packet.Parsed(m, f).Tuple()); ok {
			meta := m.Meta(f)
			meta.Source, meta.Destination = host, meta.Destination^host*0x9e3779b1
		}
	}
}
