package tree

import (
	"net/netip"
	"slices"
	"time"

	"github.com/weir-router/weir/internal/datapath/passive"
	"github.com/weir-router/weir/internal/packet/frame"
	"github.com/weir-router/weir/internal/subscriber"
)

const _ = uint(passive.MaxSlots - maxSlots) // every slot can have a record

// watch gives a tree of subscribers what measures their TCP.
func (t *Tree) watch(who Subscribers) {
	if who.Layout.Unwatched {
		return
	}
	t.watcher = passive.NewWatcher(t.memory, who.Direction, who.Layout.probes, func(f frame.Frame) netip.Addr {
		address, _ := netip.AddrFromSlice(t.address(t.classifier.Load(), f))
		return address
	})
}

// ReadFlows adds the flows of the circuit with an ID to a reading that the controller has
// just made. A port that watches its circuits in turns goes on watching that one for a while.
func (r *Reading) ReadFlows(id string) {
	i := slices.IndexFunc(r.Tree.Circuits, func(c subscriber.Circuit) bool { return c.ID == id })
	for _, t := range r.shards {
		if i < 0 || t.watcher == nil {
			return
		}
		s, flows := t.plan.Layout.circuits[i], slices.Repeat([]passive.Flow{{}}, passive.MostFlows)
		t.asOwner(func(now time.Duration) {
			t.watcher.Focus(now, s)
			flows = t.watcher.AppendFlows(flows[:0], now, s)
		})
		r.Flows = append(r.Flows, flows...)
	}
}
