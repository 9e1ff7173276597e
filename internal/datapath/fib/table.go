package fib

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// KeyOf returns the key of an address.
func KeyOf(address netip.Addr) Key {
	b := address.As16()
	if address.Is4() {
		return Key4(binary.BigEndian.Uint32(b[12:]))
	}
	return Key{binary.BigEndian.Uint64(b[:]), binary.BigEndian.Uint64(b[8:])}
}

func (k Key) masked(length uint) Key {
	if length <= 64 {
		return Key{High: k.High &^ (^uint64(0) >> length)}
	}
	return Key{k.High, k.Low &^ (^uint64(0) >> (length - 64))}
}

// Route is one of the routes to a prefix. The one with the lowest Rank is installed.
type Route struct {
	Rank  uint32
	Value Value
}

type prefix struct {
	key    Key
	length uint
}

// Table is the routes of one address family, and the trie made from them.
type Table struct {
	trie
	// The installed routes, with a map for each length. Nearly all prefixes fit in 64
	// bits, and short keys halve the memory.
	short   [65]map[uint64]Route
	long    map[prefix]Route
	backups map[prefix][]Route // each prefix's other routes, by rank
	routes  int
}

// New4 returns an empty IPv4 table.
func New4() (*Table, error) { return newTable(true) }

// New6 returns an empty IPv6 table.
func New6() (*Table, error) { return newTable(false) }

func newTable(ipv4 bool) (*Table, error) {
	t := &Table{long: map[prefix]Route{}, backups: map[prefix][]Route{}}
	for i := range t.short {
		t.short[i] = map[uint64]Route{}
	}
	return t, t.init(ipv4)
}

// Len returns the number of routes.
func (t *Table) Len() int { return t.routes }

// Freeze frees the maps of routes and keeps the trie. After it the table serves
// look-ups only, and must not be changed.
func (t *Table) Freeze() { t.short, t.long, t.backups = [65]map[uint64]Route{}, nil, nil }

func prefixOf(p netip.Prefix) prefix {
	return prefix{KeyOf(p.Addr()).masked(uint(p.Bits())), uint(p.Bits())}
}

func (t *Table) best(p prefix) Route {
	if p.length <= 64 {
		return t.short[p.length][p.key.High]
	}
	return t.long[p]
}

// Routes appends the routes to p, by rank, to buffer.
func (t *Table) Routes(buffer []Route, p netip.Prefix) []Route {
	at := prefixOf(p)
	if best := t.best(at); best.Value != 0 {
		return append(append(buffer, best), t.backups[at]...)
	}
	return buffer
}

// Add adds a route to p, after any of the same rank.
func (t *Table) Add(p netip.Prefix, r Route) error {
	at := prefixOf(p)
	t.routes++
	best := t.best(at)
	if best.Value == 0 {
		return t.install(at, r)
	}
	all := append([]Route{best}, t.backups[at]...)
	i := slices.IndexFunc(all, func(other Route) bool { return other.Rank > r.Rank })
	if i < 0 {
		i = len(all)
	}
	return t.setRoutes(at, slices.Insert(all, i, r))
}

// Replace puts r in the place of old, a route to p of the same rank. Look-ups
// see one or the other throughout.
func (t *Table) Replace(p netip.Prefix, old, r Route) error {
	all := t.Routes(nil, p)
	i := slices.Index(all, old)
	if i < 0 {
		return t.Add(p, r)
	}
	all[i] = r
	return t.setRoutes(prefixOf(p), all)
}

// Remove removes a route to p, if it is there.
func (t *Table) Remove(p netip.Prefix, r Route) error {
	all := t.Routes(nil, p)
	i := slices.Index(all, r)
	if i < 0 {
		return nil
	}
	t.routes--
	return t.setRoutes(prefixOf(p), slices.Delete(all, i, i+1))
}

// setRoutes replaces the routes to p with all, which is sorted by rank. If all is
// empty, the addresses of p go to the longest prefix that covers it.
func (t *Table) setRoutes(p prefix, all []Route) error {
	if len(all) > 1 {
		t.backups[p] = all[1:]
	} else {
		delete(t.backups, p)
	}
	if len(all) > 0 {
		return t.install(p, all[0])
	}
	if p.length <= 64 {
		delete(t.short[p.length], p.key.High)
	} else {
		delete(t.long, p)
	}
	if p.length == 0 {
		t.defaultRoute.Store(0)
		return nil
	}
	cover := uint32(0)
	for length := p.length - 1; length > 0 && cover == 0; length-- {
		cover = leaf(length, t.best(prefix{p.key.masked(length), length}).Value)
	}
	return t.set(p, cover)
}

// install makes r the route that look-ups find for p.
func (t *Table) install(p prefix, r Route) error {
	if p.length <= 64 {
		t.short[p.length][p.key.High] = r
	} else {
		t.long[p] = r
	}
	if p.length == 0 {
		t.defaultRoute.Store(uint32(r.Value))
		return nil
	}
	return t.set(p, leaf(p.length, r.Value))
}
