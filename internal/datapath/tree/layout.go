package tree

import (
	"errors"
	"fmt"
	"net/netip"
	"runtime"
	"sync"

	"github.com/weir-router/weir/internal/datapath/fib"
	"github.com/weir-router/weir/internal/datapath/passive"
	"github.com/weir-router/weir/internal/subscriber"
)

// Layout gives each of a file's nodes and circuits a slot, and each address its circuit.
// It never changes, and all ports share one.
type Layout struct {
	*subscriber.Tree
	*prefixes
	nodes, circuits []slot // by their places in the Tree

	nodeSlots, circuitSlots slot // how many have ever been used

	probes *passive.Probes // where the ports' two directions meet; each layout hands it on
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
		previous = portLayout
	}
	l := &Layout{Tree: t, probes: previous.probes}
	if l.probes == nil {
		l.probes = passive.NewProbes()
	}
	l.nodes, l.nodeSlots = assign(t.Nodes, previous.Nodes, previous.nodes, firstNode, previous.nodeSlots, func(n *subscriber.Node) string { return n.Name })
	l.circuits, l.circuitSlots = assign(t.Circuits, previous.Circuits, previous.circuits, firstCircuit, previous.circuitSlots, func(c *subscriber.Circuit) string { return c.ID })
	if max(l.nodeSlots, l.circuitSlots) > maxSlots {
		return nil, fmt.Errorf("the old and the new files have over %d different circuits or nodes between them; restart the router with the new ones", maxSlots)
	}
	return l, l.fillPrefixes()
}

// portLayout is that of a port without subscribers.
var portLayout = &Layout{Tree: &subscriber.Tree{}, nodeSlots: firstNode, circuitSlots: firstCircuit}

// assign gives each item the slot that it had, or one from first on that was free. used
// is how many have ever been used.
func assign[T subscriber.Node | subscriber.Circuit](items, before []T, had []slot, first, used slot, key func(*T) string) (slots []slot, nowUsed slot) {
	slots = make([]slot, len(items))
	same := 0 // files mostly change little, and the rows before the first change need no map
	for ; same < min(len(items), len(before)) && key(&items[same]) == key(&before[same]); same++ {
		slots[same] = had[same]
	}
	byKey := make(map[string]slot, len(before)-same)
	for i := same; i < len(before); i++ {
		byKey[key(&before[i])] = had[i]
	}
	// A slot that is given up now is still in use until the reload ends.
	taken, next := make([]bool, used), first
	for _, s := range had {
		taken[s] = true
	}
	for i := same; i < len(items); i++ {
		if slots[i] = byKey[key(&items[i])]; slots[i] != 0 {
			continue
		}
		for next < used && taken[next] {
			next++
		}
		slots[i], next = next, next+1
	}
	return slots, max(used, next)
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
