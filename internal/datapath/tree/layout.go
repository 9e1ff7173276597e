package tree

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/subscriber"
)

// Layout gives each of a file's nodes and circuits a slot, and each address its circuit.
// It never changes, and all ports share one.
type Layout struct {
	*subscriber.Tree
	*prefixes
	nodes, circuits []slot // by their places in the Tree
	slots           slot   // how many have ever been used
}

// prefixes maps addresses to slots.
type prefixes struct {
	v4, v6 *fib.Table
	free   func()
}

// NewLayout lays out t. Circuits with an ID that previous has, and nodes with such a name,
// keep their slots. previous may be nil.
func NewLayout(t *subscriber.Tree, previous *Layout) (*Layout, error) {
	if previous == nil {
		previous = &Layout{Tree: &subscriber.Tree{}, slots: firstSlot}
	}
	l := &Layout{Tree: t, slots: previous.slots}
	l.nodes = kept(t.Nodes, previous.Nodes, previous.nodes, func(n *subscriber.Node) string { return n.Name })
	l.circuits = kept(t.Circuits, previous.Circuits, previous.circuits, func(c *subscriber.Circuit) string { return c.ID })

	// A slot that is given up now is still in use until the reload ends.
	taken, next := previous.inUse(), firstSlot
	for _, slots := range [...][]slot{l.nodes, l.circuits} {
		for i := range slots {
			if slots[i] != rootSlot {
				continue
			}
			for next < previous.slots && taken[next] {
				next++
			}
			slots[i], next = next, next+1
		}
	}
	if l.slots = max(l.slots, next); l.slots > maxSlots {
		return nil, fmt.Errorf("the old and the new files have over %d different circuits and nodes between them; restart the router with the new ones", maxSlots)
	}
	return l, l.fillPrefixes()
}

// kept returns the slot that each item had, or rootSlot for a new one.
func kept[T subscriber.Node | subscriber.Circuit](items, before []T, had []slot, key func(*T) string) []slot {
	slots := make([]slot, len(items))
	same := 0 // files mostly change little, and the rows before the first change need no map
	for ; same < min(len(items), len(before)) && key(&items[same]) == key(&before[same]); same++ {
		slots[same] = had[same]
	}
	byKey := make(map[string]slot, len(before)-same)
	for i := same; i < len(before); i++ {
		byKey[key(&before[i])] = had[i]
	}
	for i := same; i < len(items); i++ {
		slots[i] = byKey[key(&items[i])]
	}
	return slots
}

func (l *Layout) inUse() []bool {
	used := make([]bool, l.slots)
	for _, slots := range [...][]slot{l.nodes, l.circuits} {
		for _, s := range slots {
			used[s] = true
		}
	}
	return used
}

func (l *Layout) fillPrefixes() error {
	v4, err := fib.New4()
	if err != nil {
		return err
	}
	v6, err := fib.New6()
	if err != nil {
		return errors.Join(err, v4.Close())
	}
	l.prefixes = &prefixes{v4, v6, sync.OnceFunc(func() { _, _ = v4.Close(), v6.Close() })} // they fail only for a bad address
	runtime.AddCleanup(l.prefixes, func(free func()) { free() }, l.free)

	// A circuit that has all addresses takes the place of the default class, by its rank.
	unmatched := fib.Route{Rank: 1, Value: fib.Value(unmatchedSlot)}
	err = errors.Join(v4.Add(netip.PrefixFrom(netip.IPv4Unspecified(), 0), unmatched), v6.Add(netip.PrefixFrom(netip.IPv6Unspecified(), 0), unmatched))
	if err != nil {
		return err
	}
	for i := range l.Circuits {
		for _, p := range l.Circuits[i].Addresses {
			table := v6
			if p.Addr().Is4() {
				table = v4
			}
			if err := table.Add(p, fib.Route{Value: fib.Value(l.circuits[i])}); err != nil {
				return fmt.Errorf("circuit %.60q, %v: %w; give circuits prefixes in place of many single addresses", l.Circuits[i].ID, p, err)
			}
			table.Reclaim() // it has no reader yet
		}
	}
	v4.Freeze()
	v6.Freeze()
	return nil
}

// Free gives back the memory of the address tables sooner than the garbage collector would.
// No tree may have the layout any longer, and no worker be in Classify since one had.
func (l *Layout) Free() { l.free() }
